package agent_test

import (
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/server/pages/pagestest"
)

// signInApp takes the server's spec, and further fields of the client's.
const signInApp = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec: {%s}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: app, namespace: shop}
spec: {workload: {serviceAccounts: [app]}, %s}
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec: {resource: "http://orders.shop.svc", scopes: [read], access: [{clients: [{name: app}], as: [Delegate]}]}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: app, namespace: shop}
spec:
  replicas: 2
  selector: {matchLabels: {app: app}}
  template:
    metadata: {labels: {app: app}}
    spec: {serviceAccountName: app, containers: [{name: app, image: app}], volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]}`

const withCodeGrant = `grantTypes: [authorization_code, refresh_token], redirectURIs: ["https://app.test/cb"], `

func wantSocketRefusal(t *testing.T, err error, code, text string) {
	t.Helper()
	if refusal, ok := errors.AsType[*workload.Error](err); !ok || refusal.Code != code || !strings.Contains(refusal.Description, text) {
		t.Errorf("got %v, want %s: %s", err, code, text)
	}
}

func TestASiblingRedeemsNeitherABoundCodeNorTheRefreshToken(t *testing.T) {
	for _, c := range []struct{ method, server string }{
		{"client_instance_assertion", ""}, {"private_key_jwt", ""}, {"attest_jwt_client_auth", "requireChallenge: true"},
	} {
		t.Run(c.method, func(t *testing.T) {
			t.Parallel()
			env := devtest.StartWith(t, dev.Config{User: "alice"}, fmt.Sprintf(signInApp, c.server, withCodeGrant+"authMethod: "+c.method))
			pod, sibling := env.Pod("shop/app-0"), env.Pod("shop/app-1")
			browser := pagestest.New(env.HTTP())
			consent := func(bind bool) workload.TokenRequest {
				begun := must(pod.Authorize(t.Context(), workload.AuthorizeRequest{Audience: []string{"shop/orders"}, Bind: bind}))(t)
				return workload.TokenRequest{GrantType: "authorization_code", Parameters: map[string]string{
					"code": browser.Allow(t, begun.URL), "code_verifier": begun.CodeVerifier,
				}}
			}
			names := func(token *workload.Token, holder *workload.Client) {
				t.Helper()
				claims := jwttest.Claims(t, token.AccessToken)
				if act, _ := claims["act"].(map[string]any); claims["sub"] != "alice" || act["sub"] != must(holder.Identity(t.Context()))(t).Subject {
					t.Errorf("the token has %v", claims)
				}
			}

			bound := consent(true)
			_, err := sibling.Token(t.Context(), bound)
			wantSocketRefusal(t, err, "invalid_grant", "bound to another key")
			token := must(pod.Token(t.Context(), bound))(t)
			names(token, pod)

			refresh := workload.TokenRequest{GrantType: "refresh_token", Parameters: map[string]string{"refresh_token": token.RefreshToken}}
			_, err = sibling.Token(t.Context(), refresh)
			wantSocketRefusal(t, err, "invalid_grant", "key")
			names(must(pod.Token(t.Context(), refresh))(t), pod)

			names(must(sibling.Token(t.Context(), consent(false)))(t), sibling)
		})
	}
}

func TestAuthorizeSaysWhatToChange(t *testing.T) {
	t.Parallel()
	env := devtest.Start(t, fmt.Sprintf(signInApp, "", ""))
	_, err := env.Pod("shop/app-0").Authorize(t.Context(), workload.AuthorizeRequest{})
	wantSocketRefusal(t, err, "unauthorized_client", "needs authorization_code in spec.grantTypes")

	env.Replace(fmt.Sprintf(signInApp, "", withCodeGrant))
	pod := env.Pod("shop/app-0")
	devtest.Eventually(t, func() error {
		_, err := pod.Authorize(t.Context(), workload.AuthorizeRequest{})
		return err
	})
	_, err = pod.Authorize(t.Context(), workload.AuthorizeRequest{RedirectURI: "https://other.test/cb"})
	wantSocketRefusal(t, err, "invalid_request", "see spec.redirectURIs")
	_, err = pod.Authorize(t.Context(), workload.AuthorizeRequest{State: strings.Repeat("s", 3000)})
	wantSocketRefusal(t, err, "invalid_request", "shorten state")
	_, err = pod.Authorize(t.Context(), workload.AuthorizeRequest{Bind: true})
	wantSocketRefusal(t, err, "invalid_request", "nobody can sign in")
}

func TestTheDevUserCannotBeAPod(t *testing.T) {
	t.Parallel()
	env := devtest.StartWith(t, dev.Config{User: "spiffe://cluster.local/ns/shop"}, fmt.Sprintf(signInApp, "", withCodeGrant))
	if page := pagestest.New(env.HTTP()).Get(t, env.Report().AuthorizationServer+"/delegations"); !strings.Contains(page.Text, "--user: the subject is reserved") {
		t.Errorf("got %d %s", page.Status, page.Text)
	}
}

func TestAuthorizeAtAnExternalServer(t *testing.T) {
	t.Parallel()
	pushed := make(chan url.Values, 1)
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if issuer := "https://" + r.Host; r.Method == http.MethodGet {
			httpx.WriteJSON(w, http.StatusOK, jwttest.Object{
				"issuer": issuer, "token_endpoint": issuer + "/t", "authorization_endpoint": issuer + "/a?realm=x", "pushed_authorization_request_endpoint": issuer + "/p",
			})
		} else if r.URL.Path == "/p" && r.ParseForm() == nil {
			pushed <- r.PostForm
			httpx.WriteJSON(w, http.StatusCreated, jwttest.Object{"request_uri": "urn:theirs"})
		}
	}))
	t.Cleanup(server.Close)
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	spec := fmt.Sprintf(`issuer: %q, external: {caBundle: %q, clientIDs: {shop/app: app}, resourceParameter: audience}`, server.URL, ca)
	pod := devtest.Start(t, fmt.Sprintf(signInApp, spec, withCodeGrant)).Pod("shop/app-0")

	request := workload.AuthorizeRequest{Resource: []string{"http://orders.shop.svc"}}
	query := must(url.Parse(must(pod.Authorize(t.Context(), request))(t).URL))(t).Query()
	if query.Get("realm") != "x" || query.Get("client_id") != "app" || query.Get("audience") != request.Resource[0] || query.Has("dpop_jkt") {
		t.Errorf("the URL has %v", query)
	}
	request.Bind = true
	if got := must(pod.Authorize(t.Context(), request))(t).URL; got != server.URL+"/a?client_id=app&realm=x&request_uri=urn%3Atheirs" {
		t.Errorf("the URL is %s", got)
	}
	if form := <-pushed; !form.Has("client_assertion") || form.Get("dpop_jkt") != must(pod.Identity(t.Context()))(t).Clients[0].KeyThumbprint {
		t.Errorf("it pushed %v", form)
	}
}
