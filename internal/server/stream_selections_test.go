package server_test

import (
	"fmt"
	"testing"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

func TestAPodEndsWithOneEntryHoweverManyClientsItsNamespaceHas(t *testing.T) {
	w := newWorld(t)
	for n := range 50 {
		w.apply(fmt.Sprintf(`{apiVersion: lanyard.dev/v1alpha1, kind: OAuthClient, metadata: {name: app-%d, namespace: shop},
			spec: {workload: {serviceAccounts: [app-%[1]d]}}}`, n))
	}
	pod := w.pod("shop/checkout")
	token := pod.self("resource", orders).send(t).token()
	f := w.follow()
	f.catchUp()
	before := f.list.Len()
	pod.end()
	f.catchUp()
	f.expect(true, "the deleted pod's token", token)
	if added := f.list.Len() - before; added != 1 {
		t.Errorf("the pod's end added %d entries", added)
	}
}

func TestStreamFollowsAClientThatGainsOrLosesItsPodSelector(t *testing.T) {
	for name, during := range map[string]func(*world, func()){
		"while the server runs": func(_ *world, change func()) { change() },
		"while it is down":      (*world).whileDown,
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			kept, dropped := w.pod("shop/checkout"), w.pod("shop/checkout")
			w.pods.Store(kept.pod.UID, labels.Set{"app": "checkout"})
			ofKept, ofDropped := kept.self("resource", orders).send(t).token(), dropped.self("resource", orders).send(t).token()
			f := w.follow()
			selectBy := func(selector *metav1.LabelSelector) {
				during(w, func() {
					w.editClient("shop/checkout", func(o *v1alpha1.OAuthClient) { o.Spec.Workload.PodSelector = selector })
				})
				f.connect()
			}

			selectBy(&metav1.LabelSelector{MatchLabels: map[string]string{"app": "checkout"}})
			f.expect(true, "the token of the pod that is no longer selected", ofDropped)
			f.expect(false, "the selected pod's token", ofKept)

			selectBy(nil)
			f.expect(false, "the token of the pod that is selected again", ofDropped)
			f.expect(false, "the selected pod's token", ofKept)

			during(w, kept.end)
			f.connect()
			f.expect(true, "the deleted pod's token", ofKept)
			f.expect(false, "the other pod's token", ofDropped)
		})
	}
}
