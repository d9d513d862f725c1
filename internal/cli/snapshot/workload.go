package snapshot

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/internal/manifest"
)

// parseName reads NAME, which has no kind, or KIND/NAME as kubectl does.
func parseName(arg string) (empty manifest.Value, name string, err error) {
	kind, name, ok := strings.Cut(arg, "/")
	if !ok {
		return nil, arg, nil
	}
	kind, _, _ = strings.Cut(strings.ToLower(kind), ".")
	switch kind {
	case "po", "pod", "pods":
		return &corev1.Pod{}, name, nil
	case "deploy", "deployment", "deployments":
		return &appsv1.Deployment{}, name, nil
	case "sts", "statefulset", "statefulsets":
		return &appsv1.StatefulSet{}, name, nil
	case "ds", "daemonset", "daemonsets":
		return &appsv1.DaemonSet{}, name, nil
	case "rs", "replicaset", "replicasets":
		return &appsv1.ReplicaSet{}, name, nil
	case "job", "jobs":
		return &batchv1.Job{}, name, nil
	case "cj", "cronjob", "cronjobs":
		return &batchv1.CronJob{}, name, nil
	}
	return nil, "", fmt.Errorf("%q is no kind that makes pods; write NAME or, say, deployment/NAME, and give the namespace with -n", kind)
}

// GetWorkload reads a pod, or what makes pods, from a cluster.
func GetWorkload(ctx context.Context, c client.Client, namespace, arg string) (manifest.Object, error) {
	value, name, err := parseName(arg)
	if err != nil {
		return manifest.Object{}, err
	}
	value = cmp.Or[manifest.Value](value, &corev1.Pod{})
	if err := c.Get(ctx, client.ObjectKey{Namespace: namespace, Name: name}, value); err != nil {
		return manifest.Object{}, fmt.Errorf("in the namespace %s: %w", namespace, err)
	}
	kind, err := c.GroupVersionKindFor(value)
	value.GetObjectKind().SetGroupVersionKind(kind)
	w, _ := manifest.Object{Value: value}.Workload()
	w.Spec.ServiceAccountName = cmp.Or(w.Spec.ServiceAccountName, "default")
	return manifest.Object{Value: value}, err
}

// FindWorkload finds a pod, or what makes pods, in the manifests. An empty namespace means any.
func (s *Snapshot) FindWorkload(namespace, arg string) (manifest.Object, error) {
	kind, name, err := parseName(arg)
	if err != nil {
		return manifest.Object{}, err
	}
	var found []manifest.Object
	for _, o := range s.workloads {
		sameKind := kind == nil || fmt.Sprintf("%T", kind) == fmt.Sprintf("%T", o.Value)
		if sameKind && o.Value.GetName() == name && (namespace == "" || o.Value.GetNamespace() == namespace) {
			found = append(found, o)
		}
	}
	switch len(found) {
	case 0:
		return manifest.Object{}, fmt.Errorf("the manifests have no pod or workload %s in %s", arg, cmp.Or(namespace, "any namespace"))
	case 1:
		return found[0], nil
	}
	return manifest.Object{}, fmt.Errorf("%s could be %s or %s; write KIND/NAME, or give the namespace with -n", arg, found[0], found[1])
}

// DeclaredServices returns the Services that the manifests have in a namespace.
func (s *Snapshot) DeclaredServices(namespace string) []corev1.Service {
	return s.namespaces[namespace].Services()
}

// ListServices returns the Services of a namespace.
func ListServices(ctx context.Context, c client.Client, namespace string) ([]corev1.Service, error) {
	var list corev1.ServiceList
	err := c.List(ctx, &list, client.InNamespace(namespace))
	return list.Items, err
}

// WorkloadsIn returns the pods, and what makes pods, that the manifests have in a namespace.
func (s *Snapshot) WorkloadsIn(namespace string) []manifest.Object {
	return s.namespaces[namespace].Workloads()
}
