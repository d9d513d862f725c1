//go:build e2e

package e2e

import (
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
)

func orders(steps []string) [][]string {
	if len(steps) <= 1 {
		return [][]string{steps}
	}
	var all [][]string
	for i, step := range steps {
		for _, rest := range orders(slices.Delete(slices.Clone(steps), i, i+1)) {
			all = append(all, append([]string{step}, rest...))
		}
	}
	return all
}

func TestNamespacedResourcesConvergeInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, order := range orders([]string{"pod", "clients", "resource"}) {
		t.Run(strings.Join(order, ","), func(t *testing.T) {
			t.Parallel()
			ns := newNamespace(t)
			var p pod
			for _, step := range order {
				switch step {
				case "pod":
					p = ns.run(t, "checkout", "checkout")
					p.firstAnswer(t, "main") // if it was too early, the refusal must not stick
				case "clients":
					ns.apply(t, oauthClient("checkout"), oauthClient("orders"))
				case "resource":
					ns.apply(t, ordersResource)
				}
			}
			ns.waitReady(t, "oauthclient/checkout", "oauthclient/orders", "protectedresource/orders")
			p.callUntil(t, tokenRequest(ns.orders()), succeeded)
		})
	}
}

func TestClusterResourcesMayComeLast(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	server, issuer := "authorizationserver/"+string(ns), "instanceissuer/"+string(ns)
	t.Cleanup(func() { ns.kubectl(t, "delete", server, issuer, "--ignore-not-found") })
	p := ns.run(t, "checkout", "checkout", func(spec *corev1.PodSpec) { spec.Containers[0].Args = []string{"wait"} })

	ns.apply(t, `
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders}
spec:
  authorizationServer: $NS
  resource: http://orders.$NS.svc
  scopes: [orders.read]
  access: [{clients: [{name: checkout}]}]`, `
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: checkout}
spec:
  authorizationServer: $NS
  instanceIssuers: [{name: $NS}]
  workload: {serviceAccounts: [checkout]}`)
	ns.kubectl(t, "wait", "--for", "condition=Ready=False", "--timeout", "2m", "oauthclient/checkout", "protectedresource/orders")

	ns.apply(t, "{apiVersion: lanyard.dev/v1alpha1, kind: AuthorizationServer, metadata: {name: $NS}}",
		"{apiVersion: lanyard.dev/v1alpha1, kind: InstanceIssuer, metadata: {name: $NS}, spec: {trustDomain: $NS.example}}")
	ns.waitReady(t, server, issuer, "oauthclient/checkout", "protectedresource/orders")
	p.callUntil(t, tokenRequest(ns.orders()), succeeded)
}

func TestDeletedClientGetsNoNewToken(t *testing.T) {
	t.Parallel()
	ns := newShop(t)
	p := ns.run(t, "checkout", "checkout")
	p.firstAnswer(t, "main").must(t, succeeded)

	ns.kubectl(t, "delete", "oauthclient", "checkout")
	p.callUntil(t, tokenRequest(ns.orders()), refused("unauthorized_client", "no OAuthClient"))
	p.callUntil(t, postForm(socket+"/v1/assertion", nil), refused("unauthorized_client", "no OAuthClient"))
	ns.run(t, "later", "checkout").firstAnswer(t, "main").must(t, refused("unauthorized_client", "no OAuthClient"))
}
