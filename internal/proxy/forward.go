package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

const dialTimeout = 10 * time.Second

type dialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// transport speaks HTTP/2 for gRPC, which needs it, and HTTP/1.1 for the rest, which may know no other. It never uses
// a proxy: the environment's may well be this one.
type transport struct{ usual, grpc *http.Transport }

func newTransport(dial dialFunc, caFile string) *transport {
	secure := &tlsDialer{dial: dial, caFile: caFile}
	build := func(protocol string) *http.Transport {
		return &http.Transport{
			DialContext:            dial,
			DialTLSContext:         secure.offering(protocol),
			DisableCompression:     true,
			ExpectContinueTimeout:  time.Second,
			IdleConnTimeout:        time.Minute,
			MaxIdleConns:           128,
			MaxIdleConnsPerHost:    64,
			MaxResponseHeaderBytes: 256 << 10,
			HTTP2:                  &http.HTTP2Config{MaxReceiveBufferPerStream: httpx.MaxUnread},
			Protocols:              new(http.Protocols),
		}
	}
	t := &transport{usual: build("http/1.1"), grpc: build("h2")}
	t.usual.Protocols.SetHTTP1(true)
	t.grpc.Protocols.SetHTTP2(true)
	t.grpc.Protocols.SetUnencryptedHTTP2(true)
	return t
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	kind := r.Header.Get("Content-Type")
	if r.ProtoMajor == 2 && strings.HasPrefix(kind, "application/grpc") && !strings.HasPrefix(kind, "application/grpc-web") {
		return t.grpc.RoundTrip(r)
	}
	return t.usual.RoundTrip(r)
}

func (t *transport) CloseIdleConnections() {
	t.usual.CloseIdleConnections()
	t.grpc.CloseIdleConnections()
}

// forward streams a request on and its answer back. edit gets the outgoing request once the headers that Connection
// names are gone, so that a caller cannot have its own removed, and with no header of Lanyard's left.
func forward(w http.ResponseWriter, r *http.Request, via http.RoundTripper, log *slog.Logger, edit func(*httputil.ProxyRequest)) {
	if r.ContentLength < 0 {
		_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/2 always is.
	}
	proxy := httputil.ReverseProxy{
		Transport:  via,
		BufferPool: buffers{},
		ErrorLog:   slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.RawPath, p.Out.URL.RawQuery, p.Out.Trailer = uri.EscapedPath(p.In.URL), p.In.URL.RawQuery, nil
			for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values, ok := p.In.Header[name]; ok {
					p.Out.Header[name] = values
				}
			}
			removeHeaders(p.Out.Header, isLanyards)
			edit(p)
		},
		ModifyResponse: func(response *http.Response) error {
			if _, typed := response.Header["Content-Type"]; !typed {
				w.Header()["Content-Type"] = nil // net/http would guess one.
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { fail(w, r, log, err) },
	}
	proxy.ServeHTTP(w, r)
}

// fail answers a request that could not be passed on. Only the log gets a cause that is not an OAuth error.
func fail(w http.ResponseWriter, r *http.Request, log *slog.Logger, err error) {
	if r.Context().Err() == nil {
		log.Warn("could not pass a request on", "method", r.Method, "host", r.Host, "error", err)
	}
	if _, ok := errors.AsType[*oauth.Error](err); !ok {
		err = oauth.Errorf(oauth.ServerError, "the proxy got no answer; its log has the cause").WithStatus(http.StatusBadGateway)
	}
	refuse(w, r, err)
}

type buffer [16 << 10]byte

var bufferPool = sync.Pool{New: func() any { return new(buffer) }}

type buffers struct{}

func (buffers) Get() []byte  { return bufferPool.Get().(*buffer)[:] }
func (buffers) Put(b []byte) { bufferPool.Put((*buffer)(b)) }
