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

// timesOfChange are the ways in which a server comes to know of a change.
var timesOfChange = map[string]func(*world, func()){
	"while the server runs": func(_ *world, change func()) { change() },
	"while it is down":      (*world).whileDown,
}

func TestStreamFollowsAClientThatGainsOrLosesItsPodSelector(t *testing.T) {
	for name, during := range timesOfChange {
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

func TestStreamHasWhatEndedWhileAClientWasInvalid(t *testing.T) {
	for name, during := range timesOfChange {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			// The namespace is left with a client, but none that goes by ServiceAccount alone.
			w.apply(`{apiVersion: lanyard.dev/v1alpha1, kind: OAuthClient, metadata: {name: other, namespace: bank},
				spec: {workload: {podSelector: {matchLabels: {app: other}}}}}`)
			w.editResource("bank/ledger", func(o *v1alpha1.ProtectedResource) { o.Spec.TokenFormat = "" })
			kept, dropped, deleted := w.pod("bank/payments"), w.pod("bank/payments"), w.pod("bank/payments")
			w.pods.Store(dropped.pod.UID, labels.Set{"quarantined": "true"})
			ofKept := kept.self("resource", ledger).send(t).token()
			ofDropped := dropped.self("resource", ledger).send(t).token()
			ofDeleted := deleted.self("resource", ledger).send(t).token()
			f := w.follow()

			during(w, func() { w.editClient("bank/payments", mistypePodSelector) })
			f.connect()
			f.expect(true, "the invalid client's token", ofKept)
			deleted.end()
			f.catchUp()

			w.selectByLabel("bank/payments")
			for range 2 {
				f.connect()
				f.expect(false, "the selected pod's token", ofKept)
				f.expect(true, "the token of the pod that is no longer selected", ofDropped)
				f.expect(true, "the deleted pod's token", ofDeleted)
				w.restart(false)
			}
		})
	}
}

func mistypePodSelector(o *v1alpha1.OAuthClient) {
	o.Spec.Workload.PodSelector = &metav1.LabelSelector{MatchExpressions: []metav1.LabelSelectorRequirement{{Key: "app", Operator: "Is"}}}
}

// Past MaxEndings, those entries would end the tokens of the namespace's other clients.
func TestDeletingAClientAddsNoEntryForEachPodOfItsNamespace(t *testing.T) {
	w := newWorld(t)
	token := w.pod("shop/checkout").self("resource", orders).send(t).token()
	const pods = 100
	for range pods {
		w.pod("shop/gateway")
	}
	f := w.follow()
	w.remove(v1alpha1.KindOAuthClient, "shop/checkout")
	f.catchUp()
	f.expect(true, "the deleted client's token", token)
	if f.list.Len() >= pods {
		t.Errorf("the list has %d entries", f.list.Len())
	}
}
