package workload

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/pki/podcert"
	"github.com/lanyard-oauth/lanyard/internal/roundtrip"
)

const (
	maxPools = 256
	// helloTimeout is how long a server has to show its certificate. One that knows no TLS may never answer.
	helloTimeout = 5 * time.Second
	// idlePerHost and idleTimeout apply where Base sets none. Each new connection costs both node agents a signature.
	idlePerHost = 256
	idleTimeout = 90 * time.Second
)

// Handshake turns a new connection to a host into one of mutual TLS, and offers the given application protocols. It
// presents one of the pod's certificates, and checks that the server is a pod that serves the resource. If it fails it
// closes the connection.
type Handshake func(ctx context.Context, conn net.Conn, host string, protocols ...string) (*tls.Conn, error)

// handshakeError is the failure of a Handshake, before which nothing of a request was sent.
type handshakeError struct {
	cause error
	// verified is set if the server had passed its check, so that the fault is not the server's.
	verified bool
	// misses is how many of the pool's handshakes have failed since one last succeeded.
	misses int64
}

func (e *handshakeError) Error() string { return "mutual TLS: " + e.cause.Error() }
func (e *handshakeError) Unwrap() error { return e.cause }

// newHandshake returns a Handshake that also refuses a server which has one of the digests in revoked.
func newHandshake(config *tls.Config, revoked []string) Handshake {
	var misses atomic.Int64
	return func(ctx context.Context, conn net.Conn, host string, protocols ...string) (*tls.Conn, error) {
		verified := false
		own := config.Clone()
		own.ServerName = host
		own.NextProtos = append(slices.Clip(protocols), ProtocolMarker)
		own.VerifyConnection = func(state tls.ConnectionState) error {
			err := config.VerifyConnection(state)
			if err == nil {
				err = podcert.CheckNotRevoked(state.PeerCertificates[0], revoked)
			}
			verified = err == nil
			return err
		}
		// The deadline is for reading alone, so it leaves the node agent its own time to sign.
		_ = conn.SetReadDeadline(time.Now().Add(helloTimeout))
		secure := tls.Client(conn, own)
		if err := secure.HandshakeContext(ctx); err != nil {
			_ = conn.Close()
			return nil, &handshakeError{cause: explainAlert(err, verified), verified: verified, misses: misses.Add(1)}
		}
		misses.Store(0)
		_ = conn.SetReadDeadline(time.Time{})
		return secure, nil
	}
}

// internalError is the alert of a server that has no certificate to show (RFC 8446, section 6.2).
const internalError = tls.AlertError(80)

// explainAlert adds the likely causes to that alert, which has no room for them. crypto/tls gives only its text.
func explainAlert(err error, verified bool) error {
	if alert, ok := errors.AsType[*net.OpError](err); !ok || verified || alert.Err.Error() != internalError.Error() {
		return err
	}
	return fmt.Errorf("%w: the server has no certificate: check that the resource's servedBy names its OAuthClient, and that it is not revoked; its log has the cause", err)
}

// poolKey keeps a connection from carrying the token of another certificate, or a request that its server was not
// checked for.
type poolKey struct {
	certificate      *Certificate
	servers, revoked string
}

// pools holds a Transport's connections of mutual TLS. Those of a replaced certificate close once they have been idle.
type pools struct {
	connections func(Handshake) http.RoundTripper

	mu    sync.Mutex // is held while a pool is added
	byKey *cache.LRU[poolKey, http.RoundTripper]
}

func newPools(connections func(Handshake) http.RoundTripper) *pools {
	options := cache.Options[http.RoundTripper]{MaxEntries: maxPools, OnRemove: closeIdle}
	return &pools{connections: connections, byKey: cache.NewLRU[poolKey](options)}
}

// get returns the pool that presents a certificate to the servers of a route.
func (p *pools) get(source *CertificateSource, certificate *Certificate, to *route) http.RoundTripper {
	key := poolKey{certificate: certificate, servers: to.ServedBy, revoked: to.RevokedServers}
	if pool, found := p.byKey.Get(key); found {
		return pool
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	pool, found := p.byKey.Get(key)
	if found {
		return pool
	}
	for _, old := range p.byKey.Keys() {
		if time.Now().After(old.certificate.NotAfter) {
			p.byKey.Remove(old)
		}
	}
	pool = p.connections(newHandshake(source.ClientConfig(certificate, strings.Fields(to.ServedBy)), strings.Fields(to.RevokedServers)))
	p.byKey.Add(key, pool, 0)
	return pool
}

func (p *pools) closeIdle() {
	for _, key := range p.byKey.Keys() {
		if pool, found := p.byKey.Peek(key); found {
			closeIdle(pool)
		}
	}
}

func closeIdle(transport http.RoundTripper) {
	if closer, ok := transport.(interface{ CloseIdleConnections() }); ok {
		closer.CloseIdleConnections()
	}
}

// connectionsLike returns what makes pools with the dialer and limits of base. It returns nil if base is not an
// *http.Transport, or has a part in handshakes that a pool would leave out.
func connectionsLike(base http.RoundTripper) func(Handshake) http.RoundTripper {
	model, ok := base.(*http.Transport)
	if !ok || model.DialTLSContext != nil || model.DialTLS != nil || model.Dial != nil { //nolint:staticcheck // A user may still set them.
		return nil
	}
	model = model.Clone() // Unlike a field of the original, this is safe to read while that is first used.
	if c := model.TLSClientConfig; c != nil && (len(c.Certificates) > 0 || c.GetClientCertificate != nil || c.VerifyConnection != nil || c.VerifyPeerCertificate != nil) {
		return nil
	}
	if base == http.DefaultTransport {
		model.MaxIdleConns = 0
	}
	return func(handshake Handshake) http.RoundTripper {
		return &clonedPool{
			http1:     cloneWith(model, handshake, "http/1.1"),
			http2:     cloneWith(model, handshake, "h2"),
			onlyHTTP2: model.Protocols != nil && !model.Protocols.HTTP1(),
		}
	}
}

func cloneWith(model *http.Transport, handshake Handshake, protocol string) *http.Transport {
	dial := model.DialContext
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	clone := model.Clone()
	clone.Proxy = nil
	clone.TLSNextProto = nil
	clone.Protocols = new(http.Protocols)
	clone.Protocols.SetHTTP1(protocol != "h2")
	clone.Protocols.SetHTTP2(protocol == "h2")
	clone.MaxIdleConnsPerHost = cmp.Or(clone.MaxIdleConnsPerHost, idlePerHost)
	clone.IdleConnTimeout = cmp.Or(clone.IdleConnTimeout, idleTimeout)
	clone.DialTLSContext = roundtrip.WithTLS(dial, handshake, protocol)
	return clone
}

// clonedPool sends by HTTP/1.1, which costs least, unless the request or the model transport needs HTTP/2.
type clonedPool struct {
	http1, http2 *http.Transport
	onlyHTTP2    bool
}

func (p *clonedPool) RoundTrip(r *http.Request) (*http.Response, error) {
	contentType := r.Header.Get("Content-Type")
	if p.onlyHTTP2 || roundtrip.IsGRPC(contentType) || strings.HasPrefix(contentType, "application/connect+") {
		return p.http2.RoundTrip(r)
	}
	return p.http1.RoundTrip(r)
}

func (p *clonedPool) CloseIdleConnections() {
	p.http1.CloseIdleConnections()
	p.http2.CloseIdleConnections()
}
