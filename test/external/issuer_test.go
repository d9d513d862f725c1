package external_test

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func metadataOf(t *testing.T, env *devtest.Env) (m oauth.Metadata) {
	t.Helper()
	request := must(http.NewRequestWithContext(t.Context(), "GET", env.Report().AuthorizationServer+wellKnown, nil))(t)
	call(t, env, request, &m)
	return m
}

func call(t *testing.T, env *devtest.Env, request *http.Request, into any) {
	t.Helper()
	response, err := env.HTTP().Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if err := json.NewDecoder(response.Body).Decode(into); err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("%s: %v: %v", response.Status, err, into)
	}
}

// serveOrders runs the pod orders as an API that answers with its caller's token, and returns its address.
func serveOrders(t *testing.T, env *devtest.Env) string {
	verifier := resourceserver.New(resourceserver.Options{Socket: env.Report().Sockets["shop/orders"]})
	t.Cleanup(verifier.Close)
	api := httptest.NewUnstartedServer(verifier.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, _ := resourceserver.FromContext(r.Context())
		_ = json.NewEncoder(w).Encode(object{"access_token": caller.Token()})
	})))
	api.Listener = verifier.Listener(api.Listener)
	api.Start()
	t.Cleanup(api.Close)
	return api.Listener.Addr().String()
}

func TestAWorkloadWithSVIDsCallsAnAPI(t *testing.T) {
	t.Parallel()
	const id = "spiffe://example.com/billing/vm-7"
	ca, authority, dir := jwttest.NewCA(t), jwttest.NewKey(t, jwt.ES256), t.TempDir()
	web, svid := publishing(t, ca.Bundle(authority)), ca.SVID(id)
	guide := blocksOf(t, "spire.md")
	declared := strings.Replace(guide[0], "https://spire.example.com/", fmt.Sprintf("'%s', caBundle: %q", web.URL, caOfWeb(web)), 1)
	env := devtest.Start(t, declared, devtest.Workload("orders"))
	workloadCA := must(os.ReadFile(filepath.Join(filepath.Dir(env.Report().CA), names.WorkloadCAFile)))(t)
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(svid.Key.Private))(t)})
	for name, content := range map[string]string{
		"ca.crt": caOf(t, env), "workload-ca.crt": string(workloadCA), "svid.pem": svid.PEM(), "svid.key": string(key),
		".curlrc": "connect-to = orders.shop.svc:443:" + serveOrders(t, env),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	m := metadataOf(t, env)
	answer := shell(t, env, dir, guide[1], "CURL_HOME="+dir, "ISSUER="+m.Issuer, "CLIENT_ID="+env.Report().Clients["shop/billing"],
		"JWT_SVID="+authority.Sign(object{"typ": "JWT"}, object{
			"iss": "spiffe://example.com", "sub": id, "aud": []string{m.Issuer}, "iat": time.Now().Unix(), "exp": time.Now().Add(5 * time.Minute).Unix(),
		}))
	has(t, jwttest.Claims(t, fmt.Sprint(answer["access_token"])), object{"sub": id, "cnf": object{"x5t#S256": certbound.Thumbprint(svid.Certificate)}})
}

func TestAnotherIssuersAssertionGetsAToken(t *testing.T) {
	t.Parallel()
	const orders, id = "http://orders.shop.svc", "https://fleet.example/vm/7"
	authority, key := jwttest.NewKey(t, jwt.ES256), jwttest.NewKey(t, jwt.ES256)
	env := devtest.Start(t,
		declare("InstanceIssuer", "fleet", "external: {issuer: 'https://fleet.example', keys: {jwks: %q}}", jwttest.JSON(t, authority.Set())),
		declare("OAuthClient", "shop/billing", "instanceIssuers: [{name: fleet}]"),
		declare("ProtectedResource", "shop/orders", "resource: '%s', scopes: [read], access: [{clients: [{name: billing}]}]", orders))
	m, client, now := metadataOf(t, env), env.Report().Clients["shop/billing"], time.Now()
	form := url.Values{"grant_type": {"client_credentials"}, "client_id": {client}, "resource": {orders}, "client_instance_assertion": {
		authority.Sign(object{"typ": "client-instance+jwt"}, object{
			"iss": "https://fleet.example", "sub": id, "aud": m.Issuer, "client_id": client,
			"iat": now.Unix(), "exp": now.Add(5 * time.Minute).Unix(), "jti": jwt.NewID(), "cnf": object{"jkt": key.Thumbprint()},
		}),
	}}
	request := must(http.NewRequestWithContext(t.Context(), "POST", m.TokenEndpoint, strings.NewReader(form.Encode())))(t)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Header.Set(dpop.Header, must(dpop.Sign(key.Signer, dpop.Request{Method: "POST", URL: m.TokenEndpoint}, now))(t))
	var answer object
	call(t, env, request, &answer)
	has(t, jwttest.Claims(t, fmt.Sprint(answer["access_token"])), object{"sub": id, "cnf": object{"jkt": key.Thumbprint()}})
}
