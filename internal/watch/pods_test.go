package watch

import (
	"fmt"
	"maps"
	"reflect"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/metadata"

	"github.com/lanyard-oauth/lanyard/internal/kubetest"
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

func TestPodsAreListedInPagesAndTrimmed(t *testing.T) {
	api, err := kubetest.Start("../..")
	kubetest.Must(t, err)
	defer func() { kubetest.Must(t, api.Stop()) }()
	for i := range 5 {
		api.Pod(t, "default", "web", fmt.Sprint("web-", i), "node")
	}
	list, err := listTrimmed(t.Context(), metadata.NewForConfigOrDie(api.Config).Resource(podResource), 2, trimmer())
	if err != nil || len(list.Items) != 5 || list.ResourceVersion == "" {
		t.Fatalf("got %+v, %v", list, err)
	}
	for i, pod := range list.Items {
		if pod.Name != fmt.Sprint("web-", i) || pod.UID == "" || pod.ManagedFields != nil {
			t.Errorf("pod %d is %+v", i, pod)
		}
	}
}
