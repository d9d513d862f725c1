//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/test/interop/node"
)

const oauth4webapiShop = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - {name: corp, issuer: "https://login.example", keys: {jwks: %q}, subjectProfile: user, audiences: [{value: app, clients: [{namespace: shop}]}]}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: script, namespace: shop}
spec: {authMethod: client_secret_basic, secretHash: %q}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: app, namespace: shop}
spec: {workload: {serviceAccounts: [default]}}
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec:
  resource: http://orders.shop.svc
  servedBy: [app]
  scopes: [read]
  access: [{clients: [{namespace: shop}], as: [Self, Delegate], requireInstance: false}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: app, namespace: shop}
spec:
  replicas: 2
  selector: {matchLabels: {app: app}}
  template:
    metadata: {labels: {app: app}}
    spec:
      containers: [{name: app, image: app}]
      volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]`

func TestOAuth4WebAPIOnEitherSideOfACall(t *testing.T) {
	t.Parallel()
	const resource = "http://orders.shop.svc"
	provider, secret := jwttest.NewKey(t, jwt.ES256), oauth.NewSecret()
	env := devtest.Start(t, fmt.Sprintf(oauth4webapiShop, jwttest.JSON(t, provider.Set()), oauth.HashSecret(secret)))
	info := env.Report().Info
	verifier := resourceserver.New(resourceserver.Options{Socket: info.Sockets["shop/app-1"]})
	defer verifier.Close()
	api := httptest.NewServer(verifier.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, _ := resourceserver.FromContext(r.Context())
		fmt.Fprint(w, caller.Client.ID)
	})))
	defer api.Close()

	request := func(pod string, ask workload.HeadersRequest) jwttest.Object {
		ask.Method, ask.URL = http.MethodGet, resource+"/orders?page=2"
		headers, err := env.Pod(pod).Headers(t.Context(), ask)
		if err != nil {
			t.Fatal(err)
		}
		return jwttest.Object{"method": ask.Method, "url": ask.URL, "headers": headers}
	}
	identity, err := env.Pod("shop/app-0").Identity(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	now := time.Now().Unix()
	idToken := provider.Sign(nil, jwttest.Object{"iss": "https://login.example", "sub": "ada", "aud": "app", "iat": now, "exp": now + 600, "nonce": "n"})
	own := request("shop/app-0", workload.HeadersRequest{})
	token := strings.TrimPrefix(own["headers"].(*workload.Headers).Authorization, "DPoP ")

	got := node.Run[struct {
		Verdicts   map[string]string
		Servers    []string
		Answer     string
		Challenges []struct {
			Scheme     string
			Parameters map[string]string
		}
	}](t, node.Script{File: "oauth4webapi.mjs", CA: info.CA, Input: jwttest.Object{
		"issuer": info.AuthorizationServer, "resource": resource, "api": api.URL, "clientID": info.Clients["shop/script"], "secret": secret,
		"requests": jwttest.Object{
			"own":       own,
			"delegated": request("shop/app-0", workload.HeadersRequest{TokenRequest: workload.TokenRequest{SubjectToken: idToken}}),
			"stolen":    request("shop/app-1", workload.HeadersRequest{AccessToken: token}),
			"elsewhere": own.With(jwttest.Object{"url": resource + "/admin"}),
		},
	}})
	for name, want := range map[string]string{
		"own": identity.Subject, "delegated": identity.Subject + " for corp:ada",
		"stolen": "refused: JWT Access Token confirmation mismatch", "elsewhere": "refused: DPoP Proof htu mismatch",
	} {
		if got.Verdicts[name] != want {
			t.Errorf("%s: got %q, want %q", name, got.Verdicts[name], want)
		}
	}
	if !slices.Equal(got.Servers, []string{info.AuthorizationServer}) || got.Answer != info.Clients["shop/script"] {
		t.Errorf("it found the servers %v, and our API answered %s", got.Servers, got.Answer)
	}
	if c := got.Challenges; len(c) != 1 || c[0].Scheme != "dpop" || c[0].Parameters["error"] != "invalid_token" ||
		c[0].Parameters["resource_metadata"] != resource+resourceserver.MetadataPath {
		t.Errorf("it read our challenge as %+v", c)
	}
}
