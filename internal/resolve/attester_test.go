package resolve_test

import "testing"

func TestAttesterVerdicts(t *testing.T) {
	attester := func(name, spec string) string { return object("ClientAttester", name, spec) }
	const attests, foreign = "authMethod: attest_jwt_client_auth, ", "foreignClients: {registration: {secretRef: {name: a}, attesters: [{name: "
	gold := attester("gold", "namespaceSelector: {matchLabels: {tier: gold}}")
	verdicts{
		"a bad selector":        {"InvalidSpec: spec.namespaceSelector", attester("a", "namespaceSelector: "+badSelector)},
		"bad keys":              {"InvalidSpec: spec.external.keys.jwks", attester("a", "external: {keys: {jwks: x}}")},
		"bad trust anchors":     {"InvalidSpec: spec.external.x5c.trustAnchors", attester("a", "external: {x5c: {trustAnchors: x, dnsName: a}}")},
		"no default":            {"DependencyMissing: spec.attesters[0]: there is no ClientAttester default", client("shop/a", attests+workload)},
		"the default":           {"Ready.", attester("default", ""), client("shop/a", attests+workload)},
		"nobody to attest":      {"InvalidSpec: spec: authMethod attest_jwt_client_auth needs", client("shop/a", attests)},
		"external, and no pods": {"Ready.", client("shop/a", attests+"attesters: [{name: mac}]")},
		"managed, and no pods":  {"InvalidSpec: spec.attesters[1]: ClientAttester gold vouches for pods", gold, client("shop/a", attests+"attesters: [{name: mac}, {name: gold}]")},
		"a selected namespace":  {"Ready.", gold, client("shop/a", workload+", attesters: [{name: gold}]")},
		"another namespace":     {"NotAllowed: spec.attesters[0]", gold, client("bank/a", workload+", attesters: [{name: gold}]")},
		"a broken attester": {
			"DependencyMissing: spec.attesters[0]: ClientAttester mac is not Ready",
			attester("mac", "external: {keys: {jwks: x}}"), client("shop/a", attests+"attesters: [{name: mac}]"),
		},
		"foreign, external": {"Ready", server(foreign + "mac}]}}")},
		"foreign, managed":  {"InvalidSpec: spec.foreignClients.registration.attesters[0]", gold, server(foreign + "gold}]}}")},
		"foreign, missing":  {"DependencyMissing: spec.foreignClients.registration.attesters[0]", server(foreign + "absent}]}}")},
	}.run(t, attester("mac", "external: {macSecretRef: {name: mac}}"))
}
