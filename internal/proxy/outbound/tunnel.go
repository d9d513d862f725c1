package outbound

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
)

const (
	handshakeTimeout = 30 * time.Second
	// tlsHandshake is the first byte of a TLS connection (RFC 8446, section 5.1).
	tlsHandshake = 22
)

var errPodDenied = oauth.Errorf(oauth.AccessDenied, "the node agent refuses this pod, as after a revocation; lanyard explain says why")

// tunnel answers CONNECT (RFC 9110, section 9.3.6). The proxy serves a tunnel to a declared resource itself. It passes
// any other on untouched, unless the app speaks plain HTTP in it. A revoked pod gets no tunnel.
func (o *Proxy) tunnel(w http.ResponseWriter, r *http.Request) {
	if end, nested := tunnelOf(r); nested {
		proxy.Refuse(w, r, end.misdirected(r))
		return
	}
	origin, err := uri.Parse("http://" + r.Host)
	if _, _, noPort := net.SplitHostPort(r.Host); err != nil || noPort != nil || r.ProtoMajor != 1 {
		proxy.Refuse(w, r, oauth.Errorf(oauth.InvalidRequest, "CONNECT takes a host and port, in HTTP/1.1"))
		return
	}
	found, err := o.findTunnelEnd(r.Context(), origin)
	if err != nil {
		proxy.Fail(w, r, o.config.Log, explain("no tunnel was opened to "+r.Host, err))
		return
	}
	if found == denied {
		proxy.Refuse(w, r, errPodDenied)
		return
	}
	var target net.Conn
	if found != declared {
		if target, err = o.egress.connect(r.Context(), r.Host); err != nil {
			proxy.Fail(w, r, o.config.Log, explain("cannot connect", err))
			return
		}
		defer target.Close()
	}
	app, err := proxy.Hijack(w)
	if err != nil {
		proxy.Fail(w, r, o.config.Log, err)
		return
	}
	_, _ = io.WriteString(app, "HTTP/1.1 200 Connection established\r\n\r\n") // If this fails, so does the next read.
	call := access.Of(w)
	if found != declared {
		if spliceUnlessHTTP(r.Context(), app, target, func() { call.Record(http.StatusOK) }) {
			call.Skip()
			serveConn(r, &servedConn{PeekedConn: app, end: tunnelEnd{origin: origin, undeclared: true}})
		}
		return
	}
	if o.serveTunnel(r, app, origin) {
		call.Skip()
		return
	}
	call.SentWithout("tunnel", errTunnel)
	call.Record(http.StatusOK)
	defer app.Close()
	if target, err = o.egress.connect(r.Context(), r.Host); err != nil {
		o.config.Log.WarnContext(r.Context(), "could not open a tunnel", "host", r.Host, "error", err)
		return
	}
	defer target.Close()
	proxy.Splice(r.Context(), app, target)
}

// findTunnelEnd says whether a resource is at a tunnel's origin. A proxy that serves TLS must know, or an app's call to a
// resource would leave with its Lanyard-Subject-Token and without the pod's token, for as long as the tunnel lasts. Any other
// proxy passes all TLS untouched, and so opens a tunnel in doubt. Plain HTTP in that still waits for the node agent.
func (o *Proxy) findTunnelEnd(ctx context.Context, origin uri.Location) (declaration, error) {
	if o.config.Authority == nil {
		return o.origins.find(ctx, origin.Origin()), nil
	}
	return o.origins.await(ctx, origin.Origin())
}

// serveTunnel takes over a tunnel to a declared resource if the proxy can serve what the app speaks in it, and reports whether it has.
func (o *Proxy) serveTunnel(r *http.Request, app *proxy.PeekedConn, origin uri.Location) bool {
	ctx := r.Context()
	defer context.AfterFunc(ctx, func() { _ = app.Close() })()
	first := app.Peek()
	switch {
	case len(first) == 0:
		_ = app.Close()
		return true
	case first[0] != tlsHandshake:
		serveConn(r, &servedConn{PeekedConn: app, end: tunnelEnd{origin: origin}})
		return true
	}
	secure, err := uri.Parse("https://" + r.Host)
	if err != nil || o.config.Authority == nil {
		return false
	}
	found, err := o.findTunnelEnd(ctx, secure)
	if err != nil || found == denied {
		o.config.Log.WarnContext(ctx, "closed a tunnel, since the node agent does not say whether its TLS is for a resource", "host", r.Host, "error", err)
		_ = app.Close()
		return true
	}
	if found != declared {
		return false
	}
	o.serveTLS(r, &servedConn{PeekedConn: app, end: tunnelEnd{origin: secure}})
	return true
}

// serveTLS serves a tunnel with a certificate for the host that its CONNECT named, whatever name the handshake gives.
func (o *Proxy) serveTLS(r *http.Request, app *servedConn) {
	ctx, cancel := context.WithTimeout(r.Context(), handshakeTimeout)
	defer cancel()
	conn := tls.Server(app, o.config.Authority.serverConfig(app.end.origin.Host))
	if err := conn.HandshakeContext(ctx); err != nil {
		o.config.Log.WarnContext(ctx, "the app broke off TLS with the proxy: it must trust the file of --write-ca, and have read it since the CA was made",
			"host", r.Host, "file", o.config.Authority.bundleFile, "error", err)
		_ = app.Close()
		return
	}
	serveConn(r, conn)
}

// serveConn gives a connection to the server that r came from, which then limits and drains it like any other.
func serveConn(r *http.Request, conn net.Conn) {
	listener := &oneConn{conn: conn}
	if server, ok := r.Context().Value(http.ServerContextKey).(*http.Server); ok {
		_ = server.Serve(listener) // It returns at the second Accept, and the connection lives on.
	}
	_ = listener.Close()
}

// oneConn is a listener with one connection.
type oneConn struct {
	conn  net.Conn
	taken atomic.Bool
}

func (l *oneConn) Accept() (net.Conn, error) {
	if l.taken.Swap(true) {
		return nil, net.ErrClosed
	}
	return l.conn, nil
}

// Close closes the connection, unless it has been accepted.
func (l *oneConn) Close() error {
	if l.taken.Swap(true) {
		return nil
	}
	return l.conn.Close()
}

func (l *oneConn) Addr() net.Addr { return l.conn.LocalAddr() }

// servedConn is a tunnel that the proxy serves. Its local address is the origin that the app believes it has reached.
type servedConn struct {
	*proxy.PeekedConn
	end tunnelEnd
}

func (c *servedConn) LocalAddr() net.Addr { return c.end }

// tunnelEnd is the local address of a servedConn.
type tunnelEnd struct {
	origin uri.Location
	// undeclared is set if no resource was known at the origin when the tunnel opened.
	undeclared bool
}

func (tunnelEnd) Network() string  { return "tunnel" }
func (e tunnelEnd) String() string { return e.origin.Origin() }

// misdirected is the refusal of a request for another host than the tunnel's (RFC 9110, section 15.5.20).
func (e tunnelEnd) misdirected(r *http.Request) error {
	return oauth.Errorf(oauth.InvalidRequest, "lanyard proxy: this tunnel serves requests for %s alone, and not %s %.200q", e, r.Method, r.Host).
		WithStatus(http.StatusMisdirectedRequest)
}

// tunnelOf returns the end of the tunnel that a request came through, if it did.
func tunnelOf(r *http.Request) (tunnelEnd, bool) {
	end, ok := r.Context().Value(http.LocalAddrContextKey).(tunnelEnd)
	return end, ok
}

// bringsOwnProof reports whether a request in a tunnel has credentials that the app got from the socket. They may be a
// user's, so the pod's own must not take their place.
func bringsOwnProof(r *http.Request) bool {
	if len(r.Header["Dpop"]) == 0 {
		return false
	}
	_, tunnelled := tunnelOf(r)
	return tunnelled && len(proxy.HeaderValues(r.Header, proxy.HeaderSubjectToken)) == 0
}
