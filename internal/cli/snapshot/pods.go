package snapshot

import (
	"cmp"
	"context"
	"fmt"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// PodName returns the pod that an argument names, as NAME or pod/NAME. It returns "" if the argument names a workload.
func PodName(arg string) (string, error) {
	kind, name, err := parseName(arg)
	if err == nil && name == "" {
		err = fmt.Errorf("%q has no name", arg)
	}
	if _, isPod := kind.(*corev1.Pod); kind == nil || isPod {
		return name, err
	}
	return "", err
}

// Pods reads the pods of a cluster, and lists those of each namespace only once.
type Pods struct {
	client client.Client
	listed map[string][]corev1.Pod // by namespace
}

// NewPods returns a Pods that has read nothing yet.
func NewPods(c client.Client) Pods { return Pods{client: c, listed: map[string][]corev1.Pod{}} }

func (p Pods) list(ctx context.Context, namespace string) ([]corev1.Pod, error) {
	if pods, ok := p.listed[namespace]; ok {
		return pods, nil
	}
	var list corev1.PodList
	if err := p.client.List(ctx, &list, client.InNamespace(namespace)); err != nil {
		return nil, err
	}
	p.listed[namespace] = list.Items
	return list.Items, nil
}

// In returns the pods of a namespace that have not ended.
func (p Pods) In(ctx context.Context, namespace string) ([]manifest.Object, error) {
	all, err := p.list(ctx, namespace)
	var pods []manifest.Object
	for i := range all {
		if pod := &all[i]; Stays(pod) {
			pod.SetGroupVersionKind(corev1.SchemeGroupVersion.WithKind("Pod"))
			pods = append(pods, manifest.Object{Value: pod})
		}
	}
	return pods, err
}

// Named returns the pod that an argument names, or all the pods that a workload has now. It is an error if there are
// none.
func (p Pods) Named(ctx context.Context, namespace, arg string) ([]corev1.Pod, error) {
	workload, err := GetWorkload(ctx, p.client, namespace, arg)
	if err != nil {
		return nil, err
	}
	pods, err := p.Of(ctx, workload)
	if err == nil && len(pods) == 0 {
		return nil, fmt.Errorf("%s has no pods in the namespace %s", arg, namespace)
	}
	return pods, err
}

// Of returns a pod itself, or the pods that a workload has now. They are found by their owners, since the selectors
// of two workloads may overlap.
func (p Pods) Of(ctx context.Context, workload manifest.Object) (pods []corev1.Pod, err error) {
	namespace := workload.Value.GetNamespace()
	owners := map[types.UID]bool{workload.Value.GetUID(): true}
	switch value := workload.Value.(type) {
	case *corev1.Pod:
		return []corev1.Pod{*value}, nil
	case *appsv1.Deployment:
		err = addOwned(ctx, p.client, namespace, &appsv1.ReplicaSetList{}, owners)
	case *batchv1.CronJob:
		err = addOwned(ctx, p.client, namespace, &batchv1.JobList{}, owners)
	}
	if err != nil {
		return nil, err
	}

	all, err := p.list(ctx, namespace)
	if err != nil {
		return nil, err
	}
	for _, pod := range all {
		if controlledBy(&pod, owners) {
			pods = append(pods, pod)
		}
	}
	return pods, nil
}

// addOwned adds to owners the objects of the list's kind that one of them controls.
func addOwned(ctx context.Context, c client.Client, namespace string, list client.ObjectList, owners map[types.UID]bool) error {
	if err := c.List(ctx, list, client.InNamespace(namespace)); err != nil {
		return err
	}
	return meta.EachListItem(list, func(item runtime.Object) error {
		if object := item.(metav1.Object); controlledBy(object, owners) {
			owners[object.GetUID()] = true
		}
		return nil
	})
}

func controlledBy(object metav1.Object, owners map[types.UID]bool) bool {
	controller := metav1.GetControllerOf(object)
	return controller != nil && owners[controller.UID]
}

// IDOf returns the identity of a pod of a cluster.
func IDOf(pod *corev1.Pod) resolve.PodID {
	return resolve.PodID{Namespace: pod.Namespace, ServiceAccount: cmp.Or(pod.Spec.ServiceAccountName, "default"), Name: pod.Name, UID: string(pod.UID)}
}

// Stays reports whether a pod has neither ended nor been deleted.
func Stays(pod *corev1.Pod) bool {
	return pod.DeletionTimestamp == nil && pod.Status.Phase != corev1.PodSucceeded && pod.Status.Phase != corev1.PodFailed
}
