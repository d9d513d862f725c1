// Package inbound verifies the requests that reach an app, as a reverse proxy or as the authorizer of a gateway.
package inbound

import (
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// pathOverrides are the headers by which some frameworks route in place of the path.
var pathOverrides = []string{"x-original-url", "x-rewrite-url"}

// Config configures a Proxy.
type Config struct {
	Gate Gate
	// Upstream is the app's scheme, host and port.
	Upstream string
	// CAFile holds authorities to trust beside the system's. It is read for each new connection.
	CAFile string
	// Outbound, if set, is the outbound proxy's address, which must not be the upstream.
	Outbound net.Addr
	// Injected is set if injection added the proxy, and so to every replica.
	Injected bool
	Log      *slog.Logger
}

// Proxy is a reverse proxy that passes on the requests that its Gate allows, and says who sent them.
type Proxy struct {
	config       Config
	upstream     uri.Location
	upstreamHost string // with its port
	transport    *proxy.Transport
}

// New returns a Proxy.
func New(config Config) (*Proxy, error) {
	upstream, err := uri.Parse(config.Upstream)
	if err != nil || upstream.Path != "/" || strings.ContainsAny(config.Upstream, "?#") {
		return nil, fmt.Errorf("the upstream %q is not a scheme, host and port alone, such as http://127.0.0.1:8081", config.Upstream)
	}
	return &Proxy{
		config:       config,
		upstream:     upstream,
		upstreamHost: strings.TrimPrefix(upstream.Origin(), upstream.Scheme+"://"),
		transport:    proxy.NewTransport(proxy.DialExcept(config.Outbound), config.CAFile),
	}, nil
}

// Close closes the idle connections.
func (in *Proxy) Close() { in.transport.CloseIdleConnections() }

func (in *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	limit.SetTrusted(r.Context(), false)
	if asksForMetadata(r) {
		httpx.AbandonBody(w, r)
		in.config.Gate.Verifier.ServeMetadataWith(w, r, func(document *workload.ResourceMetadata) {
			document.Proxy = document.MutualTLS
			document.AlwaysMutualTLS = document.MutualTLS && in.config.Injected
		})
		return
	}
	d := in.decide(r)
	session := in.config.Gate.Verifier.MCPSession(r, &d)
	access.Of(w).Decided(d, in.explainMissingToken(r, d))
	if !d.Serves() {
		httpx.AbandonBody(w, r)
		resourceserver.AllowReading(w, r)
		resourceserver.WriteError(proxy.RefusalWriter(w, r), d.Refusal)
		proxy.FinishEarlyAnswer(w, r)
		return
	}
	caller := d.Caller()
	if caller != nil {
		if err := limit.Trust(r.Context()); err != nil {
			proxy.Refuse(w, r, err)
			return
		}
	}
	forward := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		via := toApp{transport: in.transport, upstream: in.upstream, session: session, failed: func() { resourceserver.AllowReading(w, r) }}
		proxy.Forward(w, r, via, in.config.Log, func(p *httputil.ProxyRequest) {
			in.rewrite(p, identityHeaders(caller))
			session.ToApp(p.Out)
		})
	})
	if caller == nil {
		forward(w, r)
		return
	}
	caller.Serve(w, r, forward)
}

func (in *Proxy) decide(r *http.Request) resourceserver.Decision {
	if r.Method == http.MethodConnect {
		return resourceserver.Decision{Refusal: asRefusal(oauth.Errorf(oauth.InvalidRequest, "this proxy opens no tunnels").WithStatus(http.StatusNotImplemented))}
	}
	_, target := verifier.SplitTarget(r.RequestURI)
	d := in.config.Gate.decide(r.Context(), target, resourceserver.RequestOf(r))
	in.config.Gate.guardForm(r, target, d)
	return d
}

// explainMissingToken has the refusal of a request with no token say why, and returns the hint.
func (in *Proxy) explainMissingToken(r *http.Request, d resourceserver.Decision) string {
	if d.Refusal == nil {
		return ""
	}
	return in.config.Gate.Verifier.ExplainMissingToken(d, resourceserver.RequestOf(r).URL, r.TLS)
}

// toApp sends one request to the app.
type toApp struct {
	transport http.RoundTripper
	upstream  uri.Location
	session   resourceserver.MCPSession
	// failed is called if the proxy will have to answer by itself.
	failed func()
}

func (t toApp) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := t.transport.RoundTrip(r)
	if err == nil {
		hideUpstreamPort(response.Header, r, t.upstream)
		if err = t.session.ToCaller(r, response); err == nil {
			return response, nil
		}
		_ = response.Body.Close()
	}
	t.failed()
	return nil, err
}

// rewrite addresses a request to the app, and replaces the caller's credentials with its identity.
func (in *Proxy) rewrite(p *httputil.ProxyRequest, identity http.Header) {
	out := p.Out
	out.URL.Scheme = in.upstream.Scheme
	out.URL.Host = in.upstreamHost
	proxy.RemoveHeaders(out.Header, func(name string) bool { return slices.Contains(pathOverrides, proxy.FoldName(name)) })
	// After any other upgrade, h2c above all, further requests would reach the app unchecked.
	if !strings.EqualFold(out.Header.Get("Upgrade"), "websocket") {
		out.Header.Del("Upgrade")
		out.Header.Del("Connection")
	}
	if ip, _, err := net.SplitHostPort(p.In.RemoteAddr); err == nil {
		out.Header.Set("X-Forwarded-For", strings.Join(append(slices.Clone(out.Header["X-Forwarded-For"]), ip), ", "))
	}
	if p.In.TLS != nil && !in.config.Gate.Verifier.Upgraded(p.In) {
		out.Header.Set("X-Forwarded-Proto", "https")
	}
	own := appAuthorization(p.In)
	if identity != nil || own != nil {
		for _, name := range credentialHeaders {
			delete(out.Header, name)
		}
	}
	maps.Copy(out.Header, identity)
	if own != nil {
		out.Header["Authorization"] = own
	}
}

// credentialHeaders are verifier.Headers as the keys of an http.Header.
var credentialHeaders = func() (keys []string) {
	for _, name := range verifier.Headers {
		keys = append(keys, http.CanonicalHeaderKey(name))
	}
	return keys
}()

// appAuthorization returns the calling app's own Authorization, which an outbound proxy sends over mutual TLS alone.
func appAuthorization(r *http.Request) []string {
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return nil
	}
	return r.Header[workload.HeaderAppAuthorization]
}
