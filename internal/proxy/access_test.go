package proxy_test

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/proxy/inbound"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// recording is the access log and the metrics of some proxies.
type recording struct {
	*access.Recorder
	t   *testing.T
	log syncBuffer
}

func record(t *testing.T, level access.Level) *recording {
	r := &recording{t: t}
	r.Recorder = access.New(level, &r.log)
	t.Cleanup(r.Close)
	return r
}

// protect serves a pod's API behind a recorded inbound proxy.
func (r *recording) protect(s *shop, pod, upstream string) {
	server := s.server(pod, upstream, limit.Bounds{})
	server.Handler = r.Handler(access.Inbound, server.Handler)
	run(r.t, server, s.listeners[pod])
}

// outbound starts a pod's recorded outbound proxy, and returns its address.
func (r *recording) outbound(s *shop, pod string) string {
	listener := must(outbound.Listen(r.t.Context(), "localhost:0"))
	socket := workload.New(workload.Options{Socket: s.socket(pod), Patience: time.Minute})
	out := outbound.New(outbound.Config{Socket: socket, Address: listener.Addr(), Log: quiet})
	r.t.Cleanup(out.Close)
	return run(r.t, proxy.Server{Handler: r.Handler(access.Outbound, out)}, listener)
}

func (r *recording) text() string {
	r.log.mu.Lock()
	defer r.log.mu.Unlock()
	return r.log.text.String()
}

// logs waits for a line that has all the fields, which come as names and values in turn.
func (r *recording) logs(fields ...string) {
	r.t.Helper()
	devtest.Eventually(r.t, func() error {
		for text := range strings.Lines(r.text()) {
			var line map[string]any
			fits := json.Unmarshal([]byte(text), &line) == nil
			for i := 0; i < len(fields); i += 2 {
				fits = fits && fmt.Sprint(line[fields[i]]) == fields[i+1]
			}
			if fits {
				return nil
			}
		}
		return fmt.Errorf("no line has %q:\n%s", fields, r.text())
	})
}

func (r *recording) metrics() string {
	w := httptest.NewRecorder()
	telemetry.Handler("test", prometheus.Gatherers{}, r.Metrics()).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

func (r *recording) counts(format string, args ...any) {
	r.t.Helper()
	if want, all := fmt.Sprintf(format, args...), r.metrics(); !strings.Contains(all, want+"\n") {
		r.t.Errorf("the metrics lack %s:\n%s", want, strings.Join(regexp.MustCompile(`(?m)^lanyard_proxy.*_total.*`).FindAllString(all, -1), "\n"))
	}
}

func TestTheAccessLogSaysWhoCalledAndHoldsNoSecret(t *testing.T) {
	const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
	const parent = "00-" + traceID + "-00f067aa0ba902b7-01"
	s, r := newShop(t), record(t, access.All)
	r.protect(s, "orders", app(t, echo))
	r.protect(s, "stock", app(t, echo))
	checkout := via(t, r.outbound(s, "checkout"))

	h := get(t, checkout, s.orders+"/orders/7;s=SECRET?key=SECRET", "Traceparent", parent, "Tracestate", "a=b", "Authorization", "Basic SECRET").seen(t).Header
	if h.Get("Traceparent") != parent || h.Get("Tracestate") != "a=b" {
		t.Errorf("the app got no trace: %v", h)
	}
	client, token := h.Get(proxy.HeaderClient), h.Get(proxy.HeaderSubjectToken)
	get(t, via(t, r.outbound(s, "orders")), s.stock, proxy.HeaderSubjectToken, token).seen(t)
	do(t, checkout, newRequest(t.Context(), http.MethodPost, s.orders+"/orders?key=SECRET", "SECRET")).is(t, 403, "insufficient_scope")
	get(t, checkout, app(t, echo)+"/hooks/SECRET").seen(t)
	get(t, http.DefaultClient, s.orders+"/a/../b?key=SECRET").is(t, 400)
	get(t, http.DefaultClient, s.orders, "Authorization", "DPoP SECRET", "DPoP", "SECRET").is(t, 401)

	for _, direction := range []string{"inbound", "outbound"} {
		r.logs("direction", direction, "outcome", "allowed", "status", "200", "resource", s.orders, "path", "/orders/7",
			"client", client, "subject", s.subject("checkout"), "trace_id", traceID)
		r.logs("direction", direction, "resource", s.stock, "subject", s.subject("checkout"), "actors", "["+s.subject("orders")+"]")
		r.logs("direction", direction, "outcome", "refused", "status", "403", "method", "POST", "client", client)
	}
	r.logs("direction", "outbound", "outcome", "passed", "path", "<nil>")
	r.logs("reason", "ambiguous_path", "status", "400")
	r.logs("outcome", "refused", "status", "401", "from", "127.0.0.1")
	if text := r.text(); strings.Contains(text, "SECRET") || strings.Contains(text, "eyJ") {
		t.Errorf("the log holds a secret:\n%s", text)
	}
	r.counts(`lanyard_proxy_calls_total{client=%q,direction="inbound",outcome="refused",reason="insufficient_scope",resource=%q,status="4xx"} 1`, client, s.orders)
	r.counts(`lanyard_proxy_call_duration_seconds_count{client=%q,direction="inbound",resource=%q} 2`, client, s.orders)
}

func TestAuditModeNamesTheCallerThatHasNotMoved(t *testing.T) {
	s, r := newRoutedShop(t, "mode: Audit\nroutes: [{path: /mcp, scopes: [orders.read]}]"), record(t, access.Refusals)
	r.protect(s.shop, "orders", app(t, echo))
	get(t, via(t, r.outbound(s.shop, "checkout")), s.orders+"/mcp").seen(t)
	for range 2 {
		get(t, http.DefaultClient, s.orders+"/mcp", "User-Agent", "billing/2.1 (linux)").seen(t)
	}
	r.logs("msg", "would have refused a request", "reason", "no_token", "hint", "no_proxy_or_rule", "status", "200",
		"route", "/mcp", "from", "127.0.0.1", "user_agent", "billing/2.1 (linux)")
	r.counts(`lanyard_proxy_unidentified_calls_total{address="127.0.0.1",resource=%q,user_agent="billing"} 2`, s.orders)
	if strings.Contains(r.text(), "allowed") {
		t.Errorf("a good call is logged unasked:\n%s", r.text())
	}

	authorizer := must(inbound.NewAuthorizer(s.gate("orders", nil, nil), inbound.Traefik, quiet))
	asked := "http://" + run(t, proxy.Server{Handler: r.Handler(access.Authorizer, authorizer)}, listen(t))
	get(t, http.DefaultClient, asked, "X-Forwarded-Method", "PUT", "X-Forwarded-Uri", "/mcp?key=1", "X-Forwarded-Host", "orders.example",
		"X-Forwarded-For", "192.0.2.1, 192.0.2.7", "User-Agent", "curl/8").is(t, 200)
	r.logs("direction", "authorizer", "outcome", "would_refuse", "method", "PUT", "host", "orders.example", "path", "/mcp", "forwarded_for", "192.0.2.7")
	r.counts(`lanyard_proxy_unidentified_calls_total{address="192.0.2.7",resource=%q,user_agent="curl"} 1`, s.orders)

	// These proxies have every metric that the chart and the manual name.
	for _, path := range []string{"charts/lanyard/files/alerts.yaml", "charts/lanyard/files/dashboard.json", "docs/operate/monitoring.md"} {
		for _, name := range regexp.MustCompile(`lanyard_proxy_[a-z_]+`).FindAllString(string(must(os.ReadFile("../../"+path))), -1) {
			if name == "lanyard_proxy_bypassable" { // Only an injected proxy has it, and the command's tests look for it.
				continue
			}
			if all := r.metrics(); !strings.Contains(all, "\n"+name+"{") && !strings.Contains(all, "# TYPE "+name+" ") {
				t.Errorf("%s names %s, which no proxy has", path, name)
			}
		}
	}
}

func TestARequestWithNoTokenSaysWhy(t *testing.T) {
	s, r := newShop(t), record(t, access.Refusals)
	r.protect(s, "orders", app(t, unreached(t)))
	second := s.server("orders", app(t, unreached(t)), limit.Bounds{})
	second.Handler = r.Handler(access.Inbound, second.Handler)
	otherPort := "http://" + run(t, second, listen(t))
	address := r.outbound(s, "checkout")
	checkout := via(t, address)

	if a := get(t, checkout, otherPort).is(t, 401, "the port of 127.0.0.1:"); !strings.Contains(a.header.Get("Lanyard-No-Token"), "no ProtectedResource declares") {
		t.Errorf("the outbound proxy does not say why: %v", a.header)
	}
	r.logs("direction", "inbound", "reason", "no_token", "hint", "undeclared_port")
	r.logs("direction", "outbound", "msg", "sent a request with no token", "hint", "undeclared_url", "status", "401")

	get(t, checkout, strings.Replace(s.orders, "127.0.0.1", "localhost", 1)).is(t, 401, "the host localhost is not declared")
	r.logs("hint", "undeclared_host")

	get(t, http.DefaultClient, s.orders).is(t, 401, "did not pass a Lanyard proxy")
	r.logs("hint", "no_proxy")

	tunnelled := tunnelling(t, address, nil)
	tunnelled.Transport.(*http.Transport).TLSClientConfig = &tls.Config{InsecureSkipVerify: true} // It gets the pod's certificate.
	get(t, tunnelled, strings.Replace(s.orders, "http:", "https:", 1)).is(t, 401, "in a tunnel")
	r.logs("direction", "inbound", "hint", "tunnel")
	r.logs("direction", "outbound", "method", "CONNECT", "hint", "tunnel")
}

func TestTheAccessLogHasTheCauseOfAFailure(t *testing.T) {
	s, r := newShop(t), record(t, access.Refusals)
	r.protect(s, "orders", app(t, func(w http.ResponseWriter, _ *http.Request) { _ = net.Conn(must(proxy.Hijack(w))).Close() }))
	get(t, http.DefaultClient, s.orders+"/healthz").is(t, 502)
	r.logs("level", "WARN", "outcome", "failed", "reason", "no_answer", "status", "502")
	if !strings.Contains(r.text(), "EOF") {
		t.Errorf("the log lacks the cause: %s", r.text())
	}
}
