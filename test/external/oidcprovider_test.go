//go:build interop

package external_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/test/interop/node"
)

// withProvider starts a Lanyard, and then oidc-provider with the settings that are made from Lanyard's identity URL.
func withProvider(t *testing.T, settings func(identity string) object) (env *devtest.Env, issuer, ca string) {
	t.Parallel()
	env = devtest.Start(t, declare("OAuthClient", "shop/any", "workload: {serviceAccounts: [any]}"))
	root := must(pki.NewCA(time.Now()))(t)
	leaf := must(must(pki.ParseCA(root))(t).Issue([]string{"127.0.0.1"}, time.Now()))(t)
	identity := env.Report().IdentityURL
	input := object{"identityURL": identity, "certificate": string(leaf.Certificate), "key": string(leaf.Key), "documents": false, "requireNonce": false}
	provider := node.Start(t, node.Script{File: "partner.mjs", CA: env.Report().CA, Input: input.With(settings(identity))})
	return env, node.Next[string](provider), string(root.Certificate)
}

// methods holds, by authMethod, the provider's name for its proof of possession.
var methods = map[string]string{
	"private_key_jwt":             "",
	"attest_jwt_client_auth":      "attestation_pop_jwt",
	"attest_jwt_client_auth_dpop": "dpop_combined",
}

func TestOIDCProviderKnowsAClientByItsDocument(t *testing.T) {
	for method, attestation := range methods {
		for _, nonces := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s, nonces %v", method, nonces), func(t *testing.T) {
				env, issuer, ca := withProvider(t, func(string) object { return object{"documents": true, "requireNonce": nonces} })
				env.Replace(pod, withMethod(partnerAt(t, issuer, ca), method))
				claims, booking := usable(t, shell(t, env, "", example(t, headersShell))), as(t, env, "booking")
				want := object{
					"iss": issuer, "client_id": env.Report().Clients["shop/booking"], "cnf": object{"jkt": booking.KeyThumbprint},
					"auth_method": method, "attestation": attestation, "by_document": true,
				}
				has(t, claims, want)
				if strings.Contains(fmt.Sprint(claims["parameters"]), "instance") {
					t.Errorf("it was sent %v", claims["parameters"])
				}
				for n := range 3 { // Each is a request of its own, with what the last one left behind.
					token := must(env.Pod(podName).Token(t.Context(), workload.TokenRequest{Resource: []string{fmt.Sprint(api, "/", n)}}))(t)
					has(t, jwttest.Claims(t, token.AccessToken), want)
				}
			})
		}
	}
}

func TestOIDCProviderKnowsAClientByAFixedID(t *testing.T) {
	ids := map[string]string{"booking": "booking-prod", "hotels": "shop.hotels"}
	for method, attestation := range methods {
		t.Run(method, func(t *testing.T) {
			env, issuer, ca := withProvider(t, func(identity string) object {
				var clients []object
				for name, id := range ids {
					client := object{"client_id": id, "token_endpoint_auth_method": method, "grant_types": []string{"client_credentials"}, "response_types": []string{}}
					if attestation == "" {
						client["jwks_uri"] = identity + "/clients/shop/" + name + "/jwks.json"
					}
					clients = append(clients, client)
				}
				return object{"clients": clients}
			})
			identity := env.Report().IdentityURL
			server := fmt.Sprintf("apiVersion: lanyard.dev/v1alpha1\nkind: AuthorizationServer\nmetadata: {name: partner}\nspec:\n  issuer: %s\n  %s  caBundle: %q",
				issuer, example(t, fixedIDsYAML, "\n", "\n  "), ca)
			documents := []string{pod, server}
			for _, name := range []string{"booking", "hotels", "stranger"} {
				documents = append(documents, declare("OAuthClient", "shop/"+name, "authorizationServer: partner, authMethod: %s, workload: {serviceAccounts: [checkout]}", method))
			}
			env.Replace(documents...)
			for name, id := range ids {
				token := must(env.Pod(podName).Token(t.Context(), workload.TokenRequest{Client: name, Resource: []string{api}}))(t)
				has(t, jwttest.Claims(t, token.AccessToken), object{
					"client_id": id, "cnf": object{"jkt": as(t, env, name).KeyThumbprint}, "auth_method": method, "attestation": attestation, "by_document": false,
				})
				has(t, object{"dev.json": env.Report().Clients["shop/"+name]}, object{"dev.json": id})
			}
			_, err := env.Pod(podName).Token(t.Context(), workload.TokenRequest{Client: "stranger", Resource: []string{api}})
			wantRefusal(t, err, 401, "invalid_client", issuer+" refuses: client authentication failed")

			response, err := env.HTTP().Do(must(http.NewRequestWithContext(t.Context(), "GET", identity+"/clients/shop/booking", nil))(t))
			if err != nil {
				t.Fatal(err)
			}
			if response.Body.Close(); response.StatusCode != http.StatusNotFound {
				t.Errorf("a document whose client_id is not its URL is published: %s", response.Status)
			}
		})
	}
}

func TestOIDCProviderTakesAnAttestationAsAFurtherSignal(t *testing.T) {
	env, issuer, ca := withProvider(t, func(string) object { return object{"documents": true, "signal": true} })
	env.Replace(pod, strings.Replace(partnerAt(t, issuer, ca), "  workload:", "  attesters: [{name: default}]\n  workload:", 1))
	has(t, usable(t, shell(t, env, "", example(t, headersShell))), object{"auth_method": "private_key_jwt", "attestation": "attestation_pop_jwt"})
}

func TestAPodVerifiesOIDCProvidersToken(t *testing.T) {
	env, issuer, ca := withProvider(t, func(string) object { return object{"documents": true} })
	env.Replace(pod, partnerAt(t, issuer, ca)+"  servedBy: [booking]\n  scopes: [book]\n")
	headers := shell(t, env, "", example(t, headersShell))
	request := workload.VerifyRequest{Method: "GET", URL: api + "/trips/7", Scope: "book", Headers: http.Header{
		"Authorization": {fmt.Sprint(headers["Authorization"])}, "Dpop": {fmt.Sprint(headers["DPoP"])},
	}}
	if verdict := must(env.Pod(podName).Verify(t.Context(), request))(t); !verdict.Active || verdict.Issuer != issuer {
		t.Errorf("got %+v", verdict)
	}
	if replayed := must(env.Pod(podName).Verify(t.Context(), request))(t); replayed.Active {
		t.Error("a proof is good twice")
	}
}
