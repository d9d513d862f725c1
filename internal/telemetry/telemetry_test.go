package telemetry_test

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

const (
	orders = "https://orders.test"
	// marker is put wherever a caller can write.
	marker  = "callers-own-text"
	traceID = "0123456789abcdef0123456789abcdef"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func scrape() string {
	w := httptest.NewRecorder()
	telemetry.Handler("test", prometheus.NewRegistry()).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return w.Body.String()
}

// shop runs the three roles, makes a good request and several bad ones within one trace, and returns the token's answer.
func shop(t *testing.T) string {
	env := devtest.Start(t, devtest.Shop(orders, "https://stock.test")...)
	socket := &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", env.Report().Sockets["shop/checkout"])
	}}}
	post := func(client *http.Client, target, resource string) string {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, target, strings.NewReader(url.Values{"resource": {resource}}.Encode()))
		must(t, err)
		request.Header = http.Header{
			"Traceparent": {"00-" + traceID + "-0123456789abcdef-01"}, "Tracestate": {"a=" + marker}, "Baggage": {"a=" + marker},
			"User-Agent": {marker}, "Content-Type": {httpx.FormType},
		}
		response, err := client.Do(request)
		must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		must(t, err)
		return string(body)
	}
	post(socket, "http://lanyard/v1/token", "https://"+marker+".test")
	for client, base := range map[*http.Client]string{socket: "http://lanyard", env.HTTP(): env.Report().AuthorizationServer, env.HTTP(): env.Report().Clients["shop/checkout"]} {
		post(client, base+"/"+marker+"?"+marker, marker)
	}
	answer := post(socket, "http://lanyard/v1/token", orders)
	if !strings.Contains(answer, "access_token") {
		t.Fatal(answer)
	}
	return answer
}

func TestRequestsAreCountedUnderFixedLabels(t *testing.T) {
	shop(t)
	devtest.Eventually(t, func() error {
		metrics := scrape()
		for _, want := range []string{
			`lanyard_requests_total{endpoint="/v1/token",outcome="ok",role="agent"}`,
			`lanyard_requests_total{endpoint="/v1/token",outcome="invalid_target",role="agent"}`,
			`lanyard_requests_total{endpoint="other",outcome="invalid_request",role="agent"}`,
			`lanyard_requests_total{endpoint="/agent/v1/credentials",outcome="ok",role="issuer"}`,
			`lanyard_requests_total{endpoint="documents",outcome="invalid_request",role="issuer"}`,
			`lanyard_requests_total{endpoint="/token",outcome="ok",role="server"}`,
			`lanyard_requests_total{endpoint="/token",outcome="invalid_target",role="server"}`,
			`lanyard_requests_total{endpoint="other",outcome="invalid_request",role="server"}`,
			`lanyard_request_duration_seconds_count{endpoint="/token",role="server"}`,
			`lanyard_agent_calls_total{outcome="invalid_target",peer="server"}`,
			`lanyard_store_duration_seconds_count{operation="use"}`,
		} {
			if !strings.Contains(metrics, want) {
				return fmt.Errorf("there is no %s in\n%s", want, metrics)
			}
		}
		return nil
	})
	if metrics := scrape(); strings.Contains(metrics, marker) {
		t.Errorf("a caller made a series:\n%s", metrics)
	}
}

func TestOutcomes(t *testing.T) {
	left, leave := context.WithCancel(t.Context())
	leave()
	unavailable := oauth.Errorf(oauth.TemporarilyUnavailable, "no")
	for n, c := range []struct {
		ctx  context.Context
		err  error
		want string
	}{
		{t.Context(), oauth.Errorf(marker, "an external server's code"), "other"},
		{t.Context(), unavailable.WithStatus(http.StatusTooManyRequests), "limited"},
		{t.Context(), unavailable, "temporarily_unavailable"},
		{left, unavailable, "canceled"},
		{left, oauth.Errorf(oauth.InvalidClient, "no"), "invalid_client"},
		{t.Context(), io.EOF, "server_error"},
	} {
		w, _ := telemetry.Begin(telemetry.Agent, httptest.NewRecorder(), httptest.NewRequestWithContext(c.ctx, http.MethodPost, "/", nil))
		w.Name(fmt.Sprint("case ", n))
		httpx.WriteError(w, c.err)
		w.End()
		if want := fmt.Sprintf(`{endpoint="case %d",outcome=%q,`, n, c.want); !strings.Contains(scrape(), want) {
			t.Errorf("%v: there is no %s", c.err, want)
		}
	}
}

type collector struct {
	collectorpb.UnimplementedTraceServiceServer
	mu    sync.Mutex
	spans []*tracepb.Span
}

func (c *collector) Export(_ context.Context, r *collectorpb.ExportTraceServiceRequest) (*collectorpb.ExportTraceServiceResponse, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range r.ResourceSpans {
		for _, scope := range resource.ScopeSpans {
			c.spans = append(c.spans, scope.Spans...)
		}
	}
	return &collectorpb.ExportTraceServiceResponse{}, nil
}

// paths returns each span of the trace with its ancestors, and all that was exported as text.
func (c *collector) paths() (paths []string, text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	byID := map[string]*tracepb.Span{}
	for _, s := range c.spans {
		if hex.EncodeToString(s.TraceId) == traceID {
			byID[string(s.SpanId)] = s
		}
	}
	for _, s := range byID {
		path := s.Name + " = " + s.Attributes[1].Value.GetStringValue()
		for parent := byID[string(s.ParentSpanId)]; parent != nil; parent = byID[string(parent.ParentSpanId)] {
			path = parent.Name + " > " + path
		}
		paths = append(paths, path)
	}
	return paths, fmt.Sprint(c.spans)
}

func TestATraceLeadsFromTheSocketToTheIssuerAndTheServer(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	spans, server := &collector{}, grpc.NewServer()
	collectorpb.RegisterTraceServiceServer(server, spans)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "http://"+listener.Addr().String())
	t.Setenv("OTEL_BSP_SCHEDULE_DELAY", "20")
	stop, err := telemetry.StartTracing(t.Context(), telemetry.Agent, "test", slog.New(slog.DiscardHandler))
	must(t, err)
	defer stop()

	answer := shop(t)
	devtest.Eventually(t, func() error {
		paths, _ := spans.paths()
		for _, want := range []string{
			"agent /v1/token = ok",
			"agent /v1/token > call issuer > issuer /agent/v1/credentials = ok",
			"agent /v1/token > call server > server /token = ok",
			"agent /v1/token > call server > server /token = invalid_target",
			"agent other = invalid_request", "server other = invalid_request", "issuer documents = invalid_request",
		} {
			if !slices.Contains(paths, want) {
				return fmt.Errorf("there is no %q in %q", want, paths)
			}
		}
		return nil
	})
	_, text := spans.paths()
	for _, unwanted := range []string{marker, "eyJ", answer[20:60], "/watch"} {
		if strings.Contains(text, unwanted) {
			t.Errorf("%q is in a span: %s", unwanted, text)
		}
	}
}

func TestTracingIsOffWithoutAnEndpoint(t *testing.T) {
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "")
	stop, err := telemetry.StartTracing(t.Context(), telemetry.Agent, "test", slog.New(slog.DiscardHandler))
	must(t, err)
	defer stop()
	w, r := telemetry.Begin(telemetry.Agent, httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil))
	defer w.End()
	header := http.Header{}
	if telemetry.Call(r.Context(), telemetry.Server, header)(nil); len(header) > 0 {
		t.Errorf("a call has %v", header)
	}
}

func TestAnEndpointMustBeAURL(t *testing.T) {
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "collector.test:4317")
	if _, err := telemetry.StartTracing(t.Context(), telemetry.Agent, "test", slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), "http or https URL") {
		t.Errorf("got %v", err)
	}
}

func BenchmarkRequest(b *testing.B) {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil)
	for b.Loop() {
		observed, _ := telemetry.Begin(telemetry.Agent, w, r)
		observed.Name("/v1/headers")
		observed.End()
	}
}
