// Package outbound is the forward proxy that adds the pod's credentials to an app's calls.
package outbound

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
)

// ErrNotLoopback is the refusal of an outbound address that others could reach.
var ErrNotLoopback = errors.New("whoever reaches the outbound proxy acts as the pod, so it listens only on a loopback address, such as 127.0.0.1:14001")

// Listen listens on address, which must be a loopback one.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	if host == "localhost" {
		host = "127.0.0.1" // whatever a hosts file says
	}
	if ip, err := netip.ParseAddr(host); err != nil || !ip.IsLoopback() {
		return nil, fmt.Errorf("%s: %w", address, ErrNotLoopback)
	}
	return new(net.ListenConfig).Listen(ctx, "tcp", net.JoinHostPort(host, port))
}

// Config configures a Proxy.
type Config struct {
	Socket *workload.Client
	// Client names the OAuthClient for every call. The default is the pod's one client at each resource's server.
	Client string
	// CAFile holds authorities to trust beside the system's. It is read for each new connection.
	CAFile string
	// Address is where the proxy listens, and so where it must not connect.
	Address net.Addr
	// Authority, if set, lets the proxy serve TLS in a tunnel to a declared resource. Otherwise that passes untouched.
	Authority *Authority
	// Egress, if set, names the next proxy for a request to a host that is not declared, as http.ProxyFromEnvironment does.
	Egress func(*http.Request) (*url.URL, error)
	Log    *slog.Logger
}

// Proxy is a forward proxy that adds the pod's token and proof to requests for declared resources.
type Proxy struct {
	config     Config
	dial       proxy.DialFunc
	plain      *proxy.Transport
	authorized *workload.Transport
	egress     *egress
	origins    *origins
	rounds     *keptRounds
}

// New returns a Proxy.
func New(config Config) *Proxy {
	o := &Proxy{config: config, dial: proxy.DialExcept(config.Address), rounds: newKeptRounds()}
	o.plain = proxy.NewTransport(o.dial, config.CAFile)
	o.authorized = &workload.Transport{
		Socket: config.Socket,
		Base:   notingTransport{o.plain},
		Connections: func(handshake workload.Handshake) http.RoundTripper {
			return notingTransport{proxy.NewTransportOver(o.dial, handshake)}
		},
		KeepAuthorization: true,
		Token:             workload.TokenRequest{Client: config.Client},
	}
	o.egress = newEgress(config, o.dial, o.plain)
	o.origins = newOrigins(func(ctx context.Context, origin string) (*workload.Location, error) {
		return config.Socket.LocateOrigin(ctx, workload.LocateRequest{Client: config.Client, URL: origin})
	})
	return o
}

// Close ends the lookups in the background, and closes the idle connections.
func (o *Proxy) Close() {
	o.origins.stop()
	o.authorized.CloseIdleConnections()
	o.egress.chained.CloseIdleConnections()
	o.egress.tunnelled.CloseIdleConnections()
}

func (o *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodConnect {
		o.tunnel(w, r)
		return
	}
	end, tunnelled := tunnelOf(r)
	if tunnelled && r.Host == "" { // HTTP/1.0 needs no Host.
		r = r.WithContext(r.Context())
		_, r.Host, _ = strings.Cut(end.String(), "://")
	}
	host := r.Host
	if end.undeclared { // Such a request goes where its tunnel leads, whatever its Host.
		_, host, _ = strings.Cut(end.String(), "://")
	}
	target, err := targetOf(r, host)
	if err != nil {
		proxy.Refuse(w, r, err)
		return
	}
	found, err := o.locate(r.Context(), target)
	if err != nil {
		proxy.Fail(w, r, o.config.Log, explain("nothing was sent to "+r.Host, err))
		return
	}
	call := access.Of(w)
	call.Located(found.Resource)
	if err := checkHeaderNames(r, found.Resource != ""); err != nil {
		proxy.Refuse(w, r, err)
		return
	}
	via := redirectGuard{next: o.egress, locate: o.locate, asked: target, declared: found}
	if end.undeclared {
		via.next = o.egress.tunnelled
	}
	if found.Resource != "" {
		if end.undeclared { // The pod's credentials are only for a request that names the resource's host.
			if _, err := targetOf(r, r.Host); err != nil {
				proxy.Refuse(w, r, err)
				return
			}
		}
		via.next = o.authorized
		if bringsOwnProof(r) {
			via.next = o.plain
		}
		target.Scheme, _, _ = strings.Cut(found.Origin, ":")
		if r, err = withCallHeaders(r); err != nil {
			proxy.Refuse(w, r, err)
			return
		}
	}
	recorded := &recordedCall{call: call, next: via.next, found: found}
	via.next = recorded
	var transport http.RoundTripper = explainingTransport(via.RoundTrip)
	if found.Resource != "" && leavesOAuthToProxy(r) {
		if mcp.MayHaveRounds(r.Header) {
			transport = toolRounds{next: transport, kept: o.rounds, fromApp: r.Header}
		}
		transport = toolRefusals{next: transport, call: call, hasSentToken: func() bool { return recorded.sent != "" }}
	}
	proxy.Forward(w, r, transport, o.config.Log, func(p *httputil.ProxyRequest) {
		p.Out.URL.Scheme = target.Scheme
		p.Out.URL.Host = host
		if found.Resource != "" && target.Port == "" { // Port 80 is 443 with TLS.
			p.Out.URL.Host = target.Host
		}
	})
}

// locate finds which declared resource, if any, a URL belongs to. In an outage it goes by the last answer only for an
// origin that has no resource at any path.
func (o *Proxy) locate(ctx context.Context, target uri.Location) (*workload.Location, error) {
	origin := target.Origin()
	if o.origins.wasUndeclared(origin) && o.origins.find(ctx, origin) == undeclared {
		return &workload.Location{}, nil
	}
	found, err := o.authorized.Locate(ctx, target.String())
	if err == nil && found.Resource == "" {
		o.origins.find(ctx, origin) // It keeps the answer for an outage.
	}
	return found, err
}

// targetOf returns the URL that a request asks for at a host. In HTTP/1.1 that must be a whole URL, because a web page can send
// a path and a Host to a proxy on a developer's machine. HTTP/2 and tunnels have only that second form.
func targetOf(r *http.Request, host string) (uri.Location, error) {
	u := url.URL{Scheme: r.URL.Scheme, Host: host, Path: r.URL.Path, RawPath: uri.EscapedPath(r.URL)}
	end, tunnelled := tunnelOf(r)
	switch {
	case tunnelled:
		u.Scheme = end.origin.Scheme
	case r.ProtoMajor == 2:
		u.Scheme = "http"
	}
	target, err := uri.Parse(u.String())
	if tunnelled && (err != nil || target.Origin() != end.origin.Origin()) {
		return target, end.misdirected(r)
	}
	if err != nil {
		return target, oauth.Errorf(oauth.InvalidRequest, "this is a proxy: set HTTP_PROXY to its address, and ask for an http URL")
	}
	return target, nil
}

// explainingTransport tells the app why its request failed. The app is part of the pod, so it may see the cause.
type explainingTransport func(*http.Request) (*http.Response, error)

func (roundTrip explainingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := roundTrip(r)
	if err != nil {
		return nil, explain("cannot call "+r.URL.Host, err)
	}
	return response, nil
}

// explain turns a failure into an error for the app, with the node agent's error code if there is one. A refusal by the
// node agent becomes 403, since the app would take a 401 for the API's.
func explain(what string, err error) error {
	refusal, ok := errors.AsType[*workload.Error](err)
	if !ok {
		return oauth.Errorf(oauth.ServerError, "lanyard proxy: %s: %w", what, err).WithStatus(http.StatusBadGateway)
	}
	status := http.StatusForbidden
	switch {
	case refusal.Status == http.StatusTooManyRequests || refusal.Status == http.StatusServiceUnavailable:
		status = refusal.Status
	case refusal.Status >= http.StatusInternalServerError:
		status = http.StatusBadGateway
	}
	return oauth.Errorf(oauth.Code(refusal.Code), "lanyard proxy: %s: %s", what, refusal.Description).WithStatus(status)
}
