package watch

import (
	"maps"
	"reflect"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

func TestOnlyEqualLabelsAreShared(t *testing.T) {
	trim := trimmer()
	kept := func(labels map[string]string) map[string]string {
		pod := &metav1.PartialObjectMetadata{ObjectMeta: metav1.ObjectMeta{Labels: maps.Clone(labels)}}
		if _, err := trim(pod); err != nil || !maps.Equal(pod.Labels, labels) {
			t.Fatalf("%v became %v: %v", labels, pod.Labels, err)
		}
		return pod.Labels
	}
	web := map[string]string{"app": "web", "tier": "front"}
	first, second := kept(web), kept(web)
	if reflect.ValueOf(first).UnsafePointer() != reflect.ValueOf(second).UnsafePointer() {
		t.Error("two replicas have a map each")
	}
	for _, other := range []map[string]string{nil, {"app": "web"}, {"app": "web,tier=front"}, {"app": "web", "tier": "back"}} {
		kept(other)
	}
}
