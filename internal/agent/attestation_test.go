package agent_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func declared(kind, name, spec string) string {
	namespace := map[string]string{"OAuthClient": "shop", "ProtectedResource": "shop", "InstanceRevocation": "shop"}[kind]
	return fmt.Sprintf("{apiVersion: lanyard.dev/v1alpha1, kind: %s, metadata: {name: %s, namespace: %q}, spec: {%s}}", kind, name, namespace, spec)
}

const (
	appPod      = "{apiVersion: v1, kind: Pod, metadata: {name: app, namespace: shop}, spec: {serviceAccountName: app, containers: [{name: app, image: app}]}}"
	appWorkload = "workload: {serviceAccounts: [app]}, "
)

var openOrders = declared("ProtectedResource", "orders",
	"resource: '"+orders+"', scopes: [a, b, c, d], access: [{clients: [{name: app}], as: [Self, Delegate], renewableFor: 1h}]")

// attestedApp is the pod shop/app, with the real issuer and server.
type attestedApp struct {
	*devtest.Env
	*workload.Client
	t *testing.T
}

func startApp(t *testing.T, documents ...string) attestedApp {
	t.Parallel()
	env := devtest.StartWith(t, dev.Config{Dir: shortDir(t)}, append(documents, appPod)...)
	return attestedApp{Env: env, Client: env.Pod("shop/app"), t: t}
}

func (a attestedApp) token(scope string) (*workload.Token, error) {
	return a.Token(a.t.Context(), workload.TokenRequest{Resource: []string{orders}, Scope: scope})
}

// verify does what another's server would, with the keys that the attester publishes.
func (a attestedApp) verify(header http.Header, want attestation.Expected) (*attestation.Verified, error) {
	presented, err := attestation.Presented(header.Values(attestation.Header), header.Values(attestation.PoPHeader))
	if err != nil {
		return nil, err
	}
	response, err := a.HTTP().Get(fmt.Sprint(jwttest.Claims(a.t, header.Get(attestation.Header))["iss"], "/jwks.json")) //nolint:noctx // The client has a timeout.
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	published, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	want.Now, want.Attesters = time.Now(), []attestation.Attester{{Keys: func(string) (jwt.KeySet, error) { return jwt.ParseKeySet(published) }}}
	return presented.Verify(want)
}

func TestAttestedTokensNeedNoHelpFromThePod(t *testing.T) {
	for name, spec := range map[string]string{
		"normal mode":            "authMethod: attest_jwt_client_auth",
		"combined mode":          "authMethod: attest_jwt_client_auth_dpop",
		"beside an assertion":    "attesters: [{name: default}]",
		"beside private_key_jwt": "authMethod: private_key_jwt, attesters: [{name: default}]",
		"with no attester":       "authMethod: client_instance_assertion",
	} {
		for _, challenges := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/challenges=", challenges), func(t *testing.T) {
				app := startApp(t, openOrders, declared("AuthorizationServer", "default", fmt.Sprint("requireChallenge: ", challenges)),
					declared("OAuthClient", "app", appWorkload+spec+", grantTypes: [client_credentials, token_exchange, refresh_token]"))
				var concurrent sync.WaitGroup
				for _, scope := range []string{"a", "b", "c", "d"} {
					concurrent.Go(func() {
						if _, err := app.token(scope); err != nil {
							t.Error(err)
						}
					})
				}
				concurrent.Wait()
				token, identity := must(app.token("a"))(t), must(app.Identity(t.Context()))(t)
				if claims := jwttest.Claims(t, token.AccessToken); claims["sub"] != identity.Subject || !strings.Contains(fmt.Sprint(claims["cnf"]), identity.Clients[0].KeyThumbprint) {
					t.Errorf("the token does not name the pod and its key: %v", claims)
				}
				exchanged := must(app.Token(t.Context(), workload.TokenRequest{SubjectToken: token.AccessToken, Resource: []string{orders}}))(t)
				must(app.Token(t.Context(), workload.TokenRequest{GrantType: "refresh_token", Parameters: map[string]string{"refresh_token": exchanged.RefreshToken}}))(t)
			})
		}
	}
}

func TestAttestationIsOfThePodsKey(t *testing.T) { // ABCA 4, 5.1
	client := declared("OAuthClient", "app", appWorkload+"authMethod: attest_jwt_client_auth")
	app := startApp(t, client, declared("ClientAttester", "default", "attestationLifetime: 3m"))
	self := must(app.Identity(t.Context()))(t).Clients[0]
	for audience, request := range map[string]workload.AttestationRequest{self.AuthorizationServer: {}, orders: {Audience: orders, Challenge: "a <b>"}} {
		got, header := must(app.Attestation(t.Context(), request))(t), http.Header{}
		got.Set(header)
		verified := must(app.verify(header, attestation.Expected{ClientID: self.ClientID, Audience: audience}))(t)
		if verified.Thumbprint() != self.KeyThumbprint || verified.PoP().Challenge() != request.Challenge || got.ExpiresIn <= 0 || got.ExpiresIn > 180 {
			t.Errorf("got %v with the PoP %v", jwttest.Claims(t, got.Attestation), jwttest.Claims(t, got.PoP))
		}
	}

	socket := app.Report().Sockets["shop/app"]
	for body, why := range map[string]string{
		`{"audience": ["a", "b"]}`:                        "one audience",
		"audience=a%0Ab":                                  "control character",
		"challenge=" + strings.Repeat("a", 1025):          "limit of 1024",
		"audiance=a":                                      "unexpected parameter audiance",
		"method=POST&url=" + workload.AttestationProofURL: "not signed on request",
	} {
		path := workload.PathAttestation
		if strings.HasPrefix(body, "method") {
			path = workload.PathProof
		}
		wantRefusal(t, send(t, socket, http.MethodPost, path, body).err(), 400, oauth.InvalidRequest, why)
	}

	app.Replace(appPod, client, declared("InstanceRevocation", "leak", "podName: app"))
	var err error
	eventually(t, "the pod is refused", func() bool {
		_, err = app.Attestation(t.Context(), workload.AttestationRequest{})
		return err != nil
	})
	wantRefusal(t, err, 403, oauth.AccessDenied, "InstanceRevocation")
}

func TestAttestationOfThePodsOwnKey(t *testing.T) {
	app := startApp(t,
		declared("OAuthClient", "own", "workload: {serviceAccounts: [app], ownKeys: true}, authMethod: attest_jwt_client_auth"),
		declared("OAuthClient", "strict", appWorkload+"authMethod: attest_jwt_client_auth"),
		declared("OAuthClient", "plain", appWorkload))
	key := jwttest.NewKey(t, jwt.EdDSA)
	ask := func(client, url, audience string) (*workload.Attestation, error) {
		return app.Attestation(t.Context(), workload.AttestationRequest{Client: client, Audience: audience, OwnProof: func() (string, error) {
			return dpop.Sign(key.Signer, dpop.Request{Method: http.MethodPost, URL: url}, time.Now())
		}})
	}
	got, header := must(ask("own", workload.AttestationProofURL, ""))(t), http.Header{}
	got.Set(header)
	header.Add(attestation.PoPHeader, must(attestation.SignPoP(key.Signer, attestation.PoPRequest{Audience: orders}, time.Now()))(t))
	must(app.verify(header, attestation.Expected{ClientID: app.Report().Clients["shop/own"], Audience: orders}))(t)

	_, err := ask("strict", workload.AttestationProofURL, "")
	wantRefusal(t, err, 403, oauth.AccessDenied, "workload.ownKeys")
	_, err = ask("own", workload.AssertionProofURL, "")
	wantRefusal(t, err, 400, oauth.InvalidDPoPProof, "htu")
	_, err = ask("own", workload.AttestationProofURL, orders)
	wantRefusal(t, err, 400, oauth.InvalidRequest, "make the PoP yourself")
	_, err = app.Attestation(t.Context(), workload.AttestationRequest{Client: "plain"})
	wantRefusal(t, err, 400, oauth.UnauthorizedClient, "spec.attesters")
}

func TestAnotherAttesterReplacesTheKeyAndItsTokens(t *testing.T) {
	documents := []string{openOrders, declared("ClientAttester", "second", ""), declared("ClientAttester", "outside", "external: {macSecretRef: {name: mac}}")}
	with := func(attester string) []string {
		return slices.Concat(documents, []string{declared("OAuthClient", "app", appWorkload+"authMethod: attest_jwt_client_auth, attesters: [{name: "+attester+"}]")})
	}
	app := startApp(t, with("default")...)
	first, key := must(app.token("a"))(t), thumbprint(t, app.Client)
	app.Replace(append(with("second"), appPod)...)
	eventually(t, "the key is replaced", func() bool { return thumbprint(t, app.Client) != key })
	if must(app.token("a"))(t).AccessToken == first.AccessToken {
		t.Error("a token that has ended is still given out")
	}
	key = thumbprint(t, app.Client)
	app.Replace(append(with("outside"), appPod)...)
	eventually(t, "the key is replaced", func() bool { return thumbprint(t, app.Client) != key })
	_, err := app.token("a")
	wantRefusal(t, err, 400, oauth.UnauthorizedClient, "a credential that the agent does not hold")
}
