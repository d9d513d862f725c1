//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
)

// quickstart is the example with this cluster's images, and with ns in place of its namespace.
func quickstart(t *testing.T, ns namespace) string {
	t.Helper()
	manifest, err := os.ReadFile("../../examples/quickstart.yaml")
	if err != nil {
		t.Fatal(err)
	}
	lanyard := namespace(system).kubectl(t, "get", "daemonsets", "--output", "jsonpath={.items[0].spec.template.spec.containers[0].image}")
	return strings.NewReplacer(
		"shop", string(ns),
		"registry.example.com/lanyard:0.1.0", lanyard,
		"localhost/checkout:dev", probeImage,
		"localhost/orders:dev", probeImage+"\n      args: [echo]",
	).Replace(string(manifest))
}

func TestPlainProgramsThroughTheTwoProxies(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t)
	ns.apply(t, quickstart(t, ns), oauthClient("thief"))
	thief, checkout := ns.run(t, "thief", "thief"), ns.pod(t, "checkout")
	ns.pod(t, "orders")
	target := ns.orders() + "/orders/7"

	wantCheckout := func(r response) {
		t.Helper()
		got := result[http.Header](t, r)
		if s := got["Lanyard-Subject"]; len(s) != 1 || s[0] != checkout.subject() || got.Get("Lanyard-Client") != ns.clientID("checkout") ||
			got.Get("Lanyard-Scope") != "orders.read" || strings.Contains(r.body, "forged") {
			t.Errorf("orders got %s", r.body)
		}
	}
	var first response
	eventually(t, "checkout reaches orders", func() error {
		out, err := checkout.probe("", "get", target)
		if err != nil {
			return err
		}
		first = parseResponse(out)
		return succeeded(first)
	})
	wantCheckout(first)
	thief.callUntil(t, get(ns.orders()+"/healthz"), succeeded) // Its node may learn of the Service later.

	// The rest goes straight to the Service, with what somebody on the wire would have seen.
	overheard := func(method string) request {
		h := result[map[string]string](t, checkout.call(t, postForm(socket+"/v1/headers", url.Values{"method": {method}, "url": {target}})))
		return request{method: method, url: target, header: http.Header{"Authorization": {h["Authorization"]}, "Dpop": {h["DPoP"]}}}
	}
	genuine := overheard(http.MethodGet).with("Lanyard-Subject", "forged").with("Lanyard_Actors", "forged")
	wantCheckout(checkout.call(t, genuine))
	thief.call(t, genuine).must(t, refused("invalid_dpop_proof", "used before"))

	token := strings.TrimPrefix(genuine.header.Get("Authorization"), "DPoP ")
	own := result[struct{ Proof string }](t, thief.call(t, postForm(socket+"/v1/proof", url.Values{"method": {"GET"}, "url": {target}, "access_token": {token}})))
	thief.call(t, genuine.with("DPoP", own.Proof)).must(t, refused("invalid_token", "another key"))
	thief.call(t, get(target).with("Authorization", "Bearer "+token)).must(t, refused("invalid_token"))
	thief.call(t, get(target).with("Lanyard-Subject", checkout.subject())).must(t, func(r response) error {
		if r.status != http.StatusUnauthorized || !strings.Contains(r.header.Get("WWW-Authenticate"), "resource_metadata") {
			return fmt.Errorf("a forged subject got %d %v", r.status, r.header)
		}
		return nil
	})
	checkout.call(t, overheard(http.MethodPost)).must(t, refused("insufficient_scope", "orders.write"))
}
