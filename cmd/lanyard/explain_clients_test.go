package main

import (
	"testing"
)

func TestExplainGoesByThePodsClientAtTheResourcesServer(t *testing.T) {
	const booking = "spec: {authorizationServer: partner, workload: {serviceAccounts: [web]}}"
	m := misconfiguration{name: "shop", more: ours("AuthorizationServer", "metadata: {name: default}, spec: {}") +
		ours("InstanceIssuer", "metadata: {name: default}, spec: {}") +
		ours("AuthorizationServer", `metadata: {name: partner}, spec: {issuer: 'https://as.partner.example', external: {},
  resourceOwners: [{namespace: NS, prefixes: ['https://api.partner.example']}]}`) +
		ours("OAuthClient", "metadata: {name: booking, namespace: NS}, "+booking) +
		ours("ProtectedResource", "metadata: {name: trips, namespace: NS}, spec: {authorizationServer: partner, resource: 'https://api.partner.example'}")}
	spare := ours("OAuthClient", "metadata: {name: spare, namespace: shop}, "+booking)
	invalid := ours("OAuthClient", `metadata: {name: invalid, namespace: shop},
  spec: {authorizationServer: partner, workload: {serviceAccounts: [web]}, instanceIssuers: [{name: missing}]}`)
	for _, tc := range []struct{ more, resource, says string }{
		{resource: "orders", says: "OAuthClient shop/web selects"},
		{resource: "http://orders.shop.svc/7", says: "OAuthClient shop/web selects"},
		{resource: "shop/trips", says: "OAuthClient shop/booking selects"},
		{resource: "https://api.partner.example/trips/7", says: "OAuthClient shop/booking selects"},
		{resource: "https://other.example", says: "no ProtectedResource is at https://other.example"},
		{more: invalid, resource: "trips", says: "OAuthClient shop/booking selects"},
		{more: spare, resource: "orders", says: "OAuthClient shop/web selects"},
		{more: spare, resource: "trips", says: "several OAuthClients select the pod: booking, spare"},
	} {
		_, e := outcome(t, m.manifests()+tc.more, "explain", "web", "-n", "shop", "-f", "-", "--resource", tc.resource)
		wantAll(t, e.Text(), tc.says)
	}
}
