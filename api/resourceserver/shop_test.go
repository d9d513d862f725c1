package resourceserver_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

const orders = "http://orders.shop.svc"

// shop is a whole Lanyard in which the pod checkout may call orders, which the pod orders serves.
type shop struct {
	*devtest.Env
	t        *testing.T
	config   dev.Config
	provider *jwttest.Key
	// key is that of the client gateway, which serves orders from outside the cluster.
	key *jwt.Signer
}

// newShop takes further fields of the resource's spec.
func newShop(t *testing.T, spec string, more ...string) *shop {
	t.Parallel()
	return startShop(t, spec, more...)
}

func startShop(t *testing.T, spec string, more ...string) *shop {
	s := &shop{t: t, provider: jwttest.NewKey(t, jwt.ES256), config: dev.Config{Dir: porttest.ResourceServer.DevDir(t)}}
	s.key = must(jwt.NewSigner(gatewayKey, jwt.ES256))
	s.start(spec, more...)
	return s
}

func (s *shop) start(spec string, more ...string) {
	s.Env = devtest.StartWith(s.t, s.config, s.documents(spec, more...)...)
	for _, verdict := range s.Report().Verdicts {
		if !verdict.Ready {
			s.t.Fatal(verdict)
		}
	}
}

func object(kind, name, spec string) string {
	return fmt.Sprintf("apiVersion: lanyard.dev/v1alpha1\nkind: %s\nmetadata: {name: %s, namespace: shop}\nspec: {%s}", kind, name, spec)
}

func workloadNamed(name, spec string) string {
	return object("OAuthClient", name, fmt.Sprintf("workload: {serviceAccounts: [%s]}, %s", name, spec)) + fmt.Sprintf(
		"\n---\napiVersion: v1\nkind: Pod\nmetadata: {name: %[1]s, namespace: shop}\nspec: {serviceAccountName: %[1]s, "+
			"containers: [{name: app, image: app}], volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]}", name)
}

func (s *shop) documents(spec string, more ...string) []string {
	return append([]string{
		fmt.Sprintf(`apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - name: corp
      issuer: https://login.example
      keys: {jwks: %q}
      subjectProfile: user
      audiences: [{value: app, clients: [{namespace: shop, name: checkout}]}]`, jwttest.JSON(s.t, s.provider.Set())),
		workloadNamed("checkout", ""), workloadNamed("orders", ""),
		object("OAuthClient", "gateway", fmt.Sprintf("authMethod: private_key_jwt, keys: {jwks: %q}", jwttest.JSON(s.t, jwt.KeySet{s.key.Key()}))),
		object("ProtectedResource", "orders", "resource: '"+orders+"', servedBy: [orders, gateway], scopes: [orders.read, orders.write], "+
			"access: [{clients: [{namespace: shop}], scopes: [orders.read], as: [Self, Delegate]}], "+spec),
	}, more...)
}

// inPod returns the verifier of a pod.
func (s *shop) inPod(name string) *resourceserver.Verifier {
	v := resourceserver.New(resourceserver.Options{Socket: s.Report().Sockets["shop/"+name], Log: slog.New(slog.DiscardHandler)})
	s.t.Cleanup(v.Close)
	return v
}

// outside returns a standalone verifier for orders, which asks the server as the client gateway.
func (s *shop) outside(config resourceserver.Config) *resourceserver.Verifier {
	config.Issuer, config.CABundle, config.Resource = s.Report().AuthorizationServer, must(os.ReadFile(s.Report().CA)), orders
	config.Credentials = &resourceserver.Credentials{ClientID: s.Report().Clients["shop/gateway"], Key: gatewayKey}
	return standalone(s.t, config)
}

func standalone(t *testing.T, config resourceserver.Config) *resourceserver.Verifier {
	t.Helper()
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	v, err := resourceserver.NewStandalone(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(v.Close)
	return v
}

// doors runs a test with a verifier of each kind.
func (s *shop) doors(config resourceserver.Config, test func(*testing.T, *resourceserver.Verifier)) {
	s.t.Run("socket", func(t *testing.T) { test(t, s.inPod("orders")) })
	s.t.Run("standalone", func(t *testing.T) { test(t, s.outside(config)) })
}

// request is a GET by a pod, as the API receives it.
func (s *shop) request(pod, url string, ask workload.HeadersRequest) *http.Request {
	s.t.Helper()
	ask.Method, ask.URL = http.MethodGet, url
	headers, err := s.Pod("shop/"+pod).Headers(s.t.Context(), ask)
	if err != nil {
		s.t.Fatal(err)
	}
	r := httptest.NewRequest(http.MethodGet, url, nil)
	headers.Set(r.Header)
	return r
}

func (s *shop) get(url string) *http.Request {
	s.t.Helper()
	return s.request("checkout", url, workload.HeadersRequest{})
}

// serve answers a request that passes with its Caller.
func serve(v *resourceserver.Verifier, r *http.Request, requirements ...resourceserver.Requirement) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	v.Protect(http.HandlerFunc(showCaller), requirements...).ServeHTTP(w, r)
	return w
}

func showCaller(w http.ResponseWriter, r *http.Request) {
	caller, _ := resourceserver.FromContext(r.Context())
	_ = json.NewEncoder(w).Encode(caller)
}

func accepted(t *testing.T, w *httptest.ResponseRecorder) (caller resourceserver.Caller) {
	t.Helper()
	if w.Code != http.StatusOK || json.Unmarshal(w.Body.Bytes(), &caller) != nil {
		t.Fatalf("got %d %s", w.Code, w.Body)
	}
	return caller
}

func answered(w *httptest.ResponseRecorder, status int, texts ...string) error {
	got := w.Header().Get("WWW-Authenticate") + "\n" + w.Body.String()
	for _, text := range append(texts, "") {
		if w.Code != status || !strings.Contains(got, text) {
			return fmt.Errorf("got %d %s, want %d with %q", w.Code, got, status, text)
		}
	}
	return nil
}

func refused(t *testing.T, w *httptest.ResponseRecorder, status int, texts ...string) {
	t.Helper()
	if err := answered(w, status, texts...); err != nil {
		t.Error(err)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
