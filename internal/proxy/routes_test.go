package proxy_test

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/inbound"
)

const toolRoutes = `routes: [{path: /healthz, public: true}, {path: /mcp, scopes: [orders.read]}, {path: /mcp, tool: cancel, scopes: [orders.write]}]`

// routedShop is a shop whose resource orders has further fields, and whose server trusts a provider of people.
type routedShop struct {
	*shop
	provider *jwttest.Key
}

func newRoutedShop(t *testing.T, spec string) routedShop {
	t.Parallel()
	s := routedShop{provider: jwttest.NewKey(t, jwt.ES256), shop: &shop{
		t:         t,
		config:    dev.Config{Dir: porttest.Proxy.DevDir(t), Log: quiet},
		listeners: map[string]net.Listener{"orders": listen(t), "stock": listen(t)},
	}}
	s.orders = "http://" + s.listeners["orders"].Addr().String()
	s.stock = "http://" + s.listeners["stock"].Addr().String()
	s.Env = devtest.StartWith(t, s.config, s.documents(spec)...)
	return s
}

// serveOrders puts an app behind an inbound proxy that has no flags.
func (s routedShop) serveOrders(handler http.HandlerFunc) {
	in := must(inbound.New(inbound.Config{Gate: s.gate("orders", nil, nil), Upstream: app(s.t, handler), Log: quiet}))
	s.t.Cleanup(in.Close)
	run(s.t, proxy.Server{Handler: in}, s.listeners["orders"])
}

func (s routedShop) documents(spec string) []string {
	documents := devtest.Shop(s.orders, s.stock)
	documents[0] = strings.Replace(documents[0], "spec: {", fmt.Sprintf(`spec: {trustedIssuers: [{name: corp, issuer: "https://login.example", keys: {jwks: %q},
  subjectProfile: user, claims: [name, groups], audiences: [{value: app, clients: [{namespace: shop, name: checkout}]}]}], `, jwttest.JSON(s.t, s.provider.Set())), 1)
	documents[1] += "\n  " + strings.ReplaceAll(spec, "\n", "\n  ")
	return documents
}

func (s routedShop) idToken(person string) string {
	now := time.Now().Unix()
	return s.provider.Sign(jwttest.Object{"typ": "JWT"}, jwttest.Object{
		"iss": "https://login.example", "sub": person, "aud": "app", "iat": now, "exp": now + 600, "name": "Zoë 🙂", "groups": []string{"a"}, "phone": "1",
	})
}

// as returns the credentials of checkout's POST to /mcp for a person.
func (s routedShop) as(person string) []string {
	ask := workload.HeadersRequest{Method: http.MethodPost, URL: s.orders + "/mcp", TokenRequest: workload.TokenRequest{SubjectToken: s.idToken(person)}}
	h := must(s.Pod("shop/checkout").Headers(s.t.Context(), ask))
	return []string{"Authorization", h.Authorization, "DPoP", h.DPoP}
}

func (s routedShop) post(base, body string, headers ...string) answer {
	s.t.Helper()
	return do(s.t, http.DefaultClient, newRequest(s.t.Context(), http.MethodPost, base+"/mcp", body, append(headers, "Content-Type", "application/json")...))
}

func (s routedShop) awaitStatus(url string, status int) {
	s.t.Helper()
	devtest.Eventually(s.t, func() error {
		if got := get(s.t, http.DefaultClient, url); got.status != status {
			return fmt.Errorf("%s gets %d %s, want %d", url, got.status, got.body, status)
		}
		return nil
	})
}

func callOf(tool string) string {
	return `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + tool + `"}}`
}

func TestRoutesAtTheProxy(t *testing.T) {
	s := newRoutedShop(t, "")
	s.serveOrders(echo)
	s.awaitStatus(s.orders+"/healthz", 401)
	s.Replace(s.documents("allowBearer: true\n" + toolRoutes)...)
	s.awaitStatus(s.orders+"/healthz", 200)

	own := func() []string { return s.credentials(http.MethodPost, s.orders+"/mcp") }
	got := s.post(s.orders, callOf("search"), s.as("alice")...).seen(t)
	for name, want := range map[string]string{
		proxy.HeaderClaims:          `{"groups":["a"],"name":"Zo\u00eb \ud83d\ude42"}`,
		proxy.HeaderSubjectProfiles: "user",
		proxy.HeaderActorProfiles:   "client_instance",
	} {
		if got.Header.Get(name) != want || got.Body != callOf("search") {
			t.Errorf("%s is %s, want %s; the body is %s", name, got.Header.Get(name), want, got.Body)
		}
	}
	if got := s.post(s.orders, callOf("search"), append(own(), proxy.HeaderClaims, `{"a":1}`)...).seen(t); got.Header.Get(proxy.HeaderClaims) != "{}" {
		t.Errorf("a pod has the claims %s", got.Header.Get(proxy.HeaderClaims))
	}
	stepUp := s.post(s.orders, callOf("cancel"), own()...).is(t, 403, "lacks the scope orders.write")
	if challenge := stepUp.header.Get("WWW-Authenticate"); !strings.Contains(challenge, `scope="orders.read orders.write"`) {
		t.Errorf("the challenge is %s", challenge)
	}
	s.post(s.orders, "["+callOf("search")+","+callOf("cancel")+"]", own()...).is(t, 403, "orders.write")
	s.post(s.orders, callOf("search"), append(own(), "Mcp-Name", "cancel")...).is(t, 400, "must agree with the body")

	page := s.post(s.orders, "", "Origin", "http://localhost:6274").is(t, 401).header
	if !strings.HasPrefix(page.Get("WWW-Authenticate"), `Bearer scope="orders.read orders.write", resource_metadata=`) ||
		page.Get("Access-Control-Allow-Origin") != "*" || !strings.Contains(page.Get("Access-Control-Expose-Headers"), "WWW-Authenticate") {
		t.Errorf("a page gets %v", page)
	}
	preflight := newRequest(t.Context(), http.MethodOptions, s.orders+"/.well-known/oauth-protected-resource", "",
		"Origin", "http://localhost:6274", "Access-Control-Request-Method", "GET", "Access-Control-Request-Headers", "mcp-protocol-version")
	if h := do(t, http.DefaultClient, preflight).is(t, 204).header; h.Get("Access-Control-Allow-Origin") != "*" || h.Get("Access-Control-Allow-Headers") != "*" {
		t.Errorf("a preflight gets %v", h)
	}
	if h := get(t, http.DefaultClient, s.orders+"/healthz", "Origin", "http://localhost:6274").header; h.Get("Access-Control-Allow-Origin") != "" {
		t.Errorf("the app's own answer has %v", h)
	}

	gateway := "http://" + run(t, proxy.Server{Handler: must(inbound.NewAuthorizer(s.gate("orders", nil, nil), inbound.Envoy, quiet))}, listen(t))
	s.post(gateway, callOf("search"), own()...).is(t, 403, "orders.write") // A gateway's word for the body is not taken.
	get(t, http.DefaultClient, gateway+"/mcp", s.credentials(http.MethodGet, s.orders+"/mcp")...).is(t, 200)
	get(t, http.DefaultClient, gateway+"/other", s.credentials(http.MethodGet, s.orders+"/other")...).is(t, 403, "no route")
	get(t, http.DefaultClient, gateway+"/healthz").is(t, 200)
	get(t, http.DefaultClient, gateway+"/healthz", proxy.HeaderClaims, "{}").is(t, 400, "not for callers")

	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	get(t, http.DefaultClient, s.orders+"/healthz").is(t, 200)
}

func TestASessionIsOnlyItsOwnUsers(t *testing.T) {
	s := newRoutedShop(t, toolRoutes)
	const name = "Mcp-Session-Id"
	sessions := func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(name, cmp.Or(r.Header.Get(name), rand.Text()))
		echo(w, r)
	}
	s.serveOrders(sessions)
	bound := s.post(s.orders, callOf("search"), s.as("alice")...).is(t, 200).header.Get(name)
	answer := s.post(s.orders, callOf("search"), append(s.as("alice"), name, bound)...)
	id := answer.seen(t).Header.Get(name)
	if len(id) != len(rand.Text()) || id == bound || answer.header.Get(name) != bound {
		t.Fatalf("the caller has %s and then %s, and the app %s", bound, answer.header.Get(name), id)
	}
	bobs := s.post(s.orders, callOf("search"), s.as("bob")...).header.Get(name)
	for _, stolen := range []string{bound, id, id + bobs[len(id):]} {
		s.post(s.orders, callOf("search"), append(s.as("bob"), name, stolen)...).is(t, 404, "no such session")
		s.post(s.orders, callOf("search"), append(s.as("bob"), "Mcp_session_id", stolen)...).is(t, 404, "no such session")
		get(t, http.DefaultClient, s.orders+"/healthz", name, stolen).is(t, 404, "no such session")
	}
	s.post(s.orders, callOf("search"), append(s.as("bob"), name, bobs, name, id)...).is(t, 400, "only one")

	// Another proxy knows the session, even after all of Lanyard has restarted.
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	s.Env = devtest.StartWith(t, s.config, s.documents(toolRoutes)...)
	replica := "http://" + run(t, proxy.Server{Handler: s.inbound("orders", app(t, sessions))}, listen(t))
	devtest.Eventually(t, func() error { // Proofs from just before a restart are refused.
		if got := s.post(replica, callOf("search"), append(s.as("alice"), name, bound)...); got.status != 200 || !strings.Contains(got.body, id) {
			return fmt.Errorf("got %d %s", got.status, got.body)
		}
		return nil
	})
	s.post(replica, callOf("search"), append(s.as("bob"), name, bound)...).is(t, 404, "no such session")
}

func TestAuditModeRefusesNothing(t *testing.T) {
	s := newRoutedShop(t, "mode: Audit\n"+toolRoutes)
	s.serveOrders(echo)
	allowed, unruled := via(t, s.outbound("checkout")), via(t, s.outbound("stock"))
	ownKey := []string{"Authorization", "Bearer the-apps-own-key", proxy.HeaderSubject, "forged"}
	wantNobody := func(a answer) {
		t.Helper()
		got := a.seen(t).Header
		for name := range got {
			if proxy.IsLanyardHeader(name) {
				t.Errorf("the app got %s", name)
			}
		}
		if got.Get("Authorization") != ownKey[1] {
			t.Errorf("the app's Authorization has become %.20s", got.Get("Authorization"))
		}
	}
	wantNobody(get(t, http.DefaultClient, s.orders+"/mcp", ownKey...))
	wantNobody(get(t, http.DefaultClient, s.orders+"//a/../b", ownKey...))
	wantNobody(get(t, unruled, s.orders+"/mcp", ownKey...))
	wantNobody(get(t, allowed, s.orders+"/mcp", append(ownKey, proxy.HeaderSubjectToken, "not-a-token")...))
	if got := s.post(s.orders, "not JSON", s.credentials(http.MethodPost, s.orders+"/mcp")...).seen(t); got.Body != "not JSON" || got.Header.Get(proxy.HeaderSubject) != "" {
		t.Errorf("got %+v", got)
	}

	var calls sync.WaitGroup
	var stop atomic.Bool
	subject := s.subject("checkout")
	for range 2 {
		calls.Go(func() {
			for first := true; first || !stop.Load(); first = false {
				if got := get(t, allowed, s.orders+"/mcp"); got.status != 200 || !strings.Contains(got.body, subject) {
					t.Errorf("an allowed call got %d %.200s", got.status, got.body)
					return
				}
			}
		})
	}
	s.Replace(s.documents(toolRoutes)...)
	s.awaitStatus(s.orders+"/mcp", 401)
	s.Replace(s.documents("mode: Audit\n" + toolRoutes)...)
	s.awaitStatus(s.orders+"/mcp", 200)
	stop.Store(true)
	calls.Wait()

	// A mistake in the declaration is no outage either.
	s.Replace(s.documents("mode: Audit\nroutes: [{path: /, scopes: [mistyped]}]")...)
	devtest.Eventually(t, func() error {
		if got := get(t, allowed, s.orders+"/mcp", ownKey...); got.status != 200 || strings.Contains(got.body, subject) {
			return fmt.Errorf("got %d %.200s", got.status, got.body)
		}
		return nil
	})
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	wantNobody(get(t, http.DefaultClient, s.orders+"/mcp", ownKey...))
}
