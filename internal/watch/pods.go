package watch

import (
	"context"
	"fmt"
	"maps"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/metadata"
	"k8s.io/client-go/rest"
	toolscache "k8s.io/client-go/tools/cache"
	"k8s.io/utils/lru"

	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const (
	// living leaves out the pods that have ended. One that is terminating still lives.
	living = "status.phase!=Succeeded,status.phase!=Failed"
	// endedPods is how many ended pods are remembered, to spare the API server when their tokens turn up.
	endedPods = 20_000
	// recentLabels is how many sets of labels are remembered, for the next replica to share.
	recentLabels = 256
	podsInPage   = 1000
)

var podResource = corev1.SchemeGroupVersion.WithResource("pods")

// Pods knows which pods live, and their labels.
type Pods struct {
	client   metadata.Interface
	informer toolscache.SharedIndexInformer
	ended    *lru.Cache // of podKey
	reads    *gate[livePod]
}

type livePod struct {
	labels labels.Set
	lives  bool
}

// NewPods returns a Pods that is empty until Run.
func NewPods(config *rest.Config) (*Pods, error) {
	client, err := metadata.NewForConfig(config)
	if err != nil {
		return nil, err
	}
	p := &Pods{client: client, ended: lru.New(endedPods), reads: newGate[livePod]()}
	all, trim := client.Resource(podResource), trimmer()
	p.informer = toolscache.NewSharedIndexInformer(&toolscache.ListWatch{
		ListWithContextFunc: func(ctx context.Context, _ metav1.ListOptions) (runtime.Object, error) {
			return listTrimmed(ctx, all, podsInPage, trim)
		},
		WatchFuncWithContext: func(ctx context.Context, o metav1.ListOptions) (watch.Interface, error) {
			o.FieldSelector = living
			return all.Watch(ctx, o)
		},
	}, &metav1.PartialObjectMetadata{}, 0, nil)
	if err := p.informer.SetTransform(trim); err != nil {
		return nil, err
	}
	_, err = p.informer.AddEventHandler(toolscache.ResourceEventHandlerFuncs{DeleteFunc: func(object any) {
		if pod, ok := object.(*metav1.PartialObjectMetadata); ok {
			p.ended.Add(podKey(pod.Namespace, pod.Name, string(pod.UID)), nil)
		}
	}})
	return p, err
}

// listTrimmed serves where the API server cannot stream a list. An informer's own would hold every pod whole, managed
// fields and all, before it trimmed the first.
func listTrimmed(ctx context.Context, pods metadata.ResourceInterface, limit int64, trim toolscache.TransformFunc) (*metav1.PartialObjectMetadataList, error) {
	all := &metav1.PartialObjectMetadataList{}
	for {
		page, err := pods.List(ctx, metav1.ListOptions{FieldSelector: living, Limit: limit, Continue: all.Continue})
		if err != nil {
			return nil, err
		}
		for i := range page.Items {
			if _, err := trim(&page.Items[i]); err != nil {
				return nil, err
			}
		}
		if all.ListMeta, all.Items = page.ListMeta, append(all.Items, page.Items...); all.Continue == "" {
			return all, nil
		}
	}
}

// trimmer drops what would make a pod cost kilobytes. Labels are half of the rest, so pods with equal ones share a map.
func trimmer() toolscache.TransformFunc {
	recent := lru.New(recentLabels)
	share := func(own map[string]string) map[string]string {
		key := labels.Set(own).String()
		known, _ := recent.Get(key)
		if shared, ok := known.(map[string]string); ok && maps.Equal(shared, own) {
			return shared
		}
		recent.Add(key, own)
		return own
	}
	return func(object any) (any, error) {
		if pod, ok := object.(*metav1.PartialObjectMetadata); ok {
			*pod = metav1.PartialObjectMetadata{ObjectMeta: metav1.ObjectMeta{
				Namespace: pod.Namespace, Name: pod.Name, UID: pod.UID, ResourceVersion: pod.ResourceVersion, Labels: share(pod.Labels),
			}}
		}
		return object, nil
	}
}

func podKey(namespace, name, uid string) string { return namespace + "/" + name + "/" + uid }

// Run watches until ctx ends.
func (p *Pods) Run(ctx context.Context) { p.informer.RunWithContext(ctx) }

// Synced reports whether the first list has been read.
func (p *Pods) Synced() bool { return p.informer.HasSynced() }

// Live returns the labels of the pod, which must not be changed, if it lives. A pod may be newer than the watch, so a
// miss asks the API server.
func (p *Pods) Live(ctx context.Context, id resolve.PodID) (labels.Set, bool, error) {
	if object, ok, _ := p.informer.GetStore().GetByKey(id.Namespace + "/" + id.Name); ok {
		if pod, ok := object.(*metav1.PartialObjectMetadata); ok && string(pod.UID) == id.UID {
			return pod.Labels, true, nil
		}
	}
	key := podKey(id.Namespace, id.Name, id.UID)
	if _, ended := p.ended.Get(key); ended || id.Namespace == "" {
		return nil, false, nil
	}
	found, err := p.reads.do(ctx, key, func(ctx context.Context) (livePod, error) {
		list, err := p.client.Resource(podResource).Namespace(id.Namespace).List(ctx, metav1.ListOptions{
			FieldSelector: living + ",metadata.name=" + fields.EscapeValue(id.Name),
		})
		if err != nil {
			return livePod{}, fmt.Errorf("reading the pod: %w", err)
		}
		if len(list.Items) == 1 && string(list.Items[0].UID) == id.UID {
			return livePod{list.Items[0].Labels, true}, nil
		}
		p.ended.Add(key, nil) // A UID never comes back.
		return livePod{}, nil
	})
	return found.labels, found.lives, err
}
