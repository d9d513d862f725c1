//go:build e2e

package e2e

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

func TestPodAuthenticatesByAttestation(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"attest_jwt_client_auth", "attest_jwt_client_auth_dpop"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			ns := newNamespace(t)
			ns.apply(t, strings.Replace(oauthClient("checkout"), "spec: {", "spec: {authMethod: "+method+", ", 1), oauthClient("orders"), ordersResource)
			ns.waitReady(t, "oauthclient/checkout")
			p := ns.run(t, "checkout", "checkout")
			token := p.checkToken(t, p.firstAnswer(t, "main"), ns.orders())

			got := result[struct{ Attestation, PoP string }](t, p.call(t, postForm(socket+"/v1/attestation", url.Values{"audience": {ns.orders()}})))
			var attested struct {
				jwt.Claims
				Confirmation struct {
					JWK *jose.JSONWebKey `json:"jwk"`
				} `json:"cnf"`
			}
			verified := func(compact string, key, into any) {
				t.Helper()
				parsed, err := jwt.ParseSigned(compact, algorithms)
				if err == nil {
					err = parsed.Claims(key, into)
				}
				if err != nil {
					t.Fatal(err)
				}
			}
			attester := identityURL + "/attesters/default"
			verified(got.Attestation, result[jose.JSONWebKeySet](t, p.call(t, get(attester+"/jwks.json"))), &attested)
			if err := attested.Validate(jwt.Expected{Issuer: attester, Subject: ns.clientID("checkout"), Time: time.Now()}); err != nil {
				t.Error(err)
			}
			var pop jwt.Claims
			verified(got.PoP, attested.Confirmation.JWK, &pop)
			if thumbprint(t, attested.Confirmation.JWK) != token.Confirmation.JKT || !pop.Audience.Contains(ns.orders()) {
				t.Errorf("the attestation is %+v and the PoP %+v, for a token bound to %v", attested, pop, token.Confirmation)
			}
		})
	}
}
