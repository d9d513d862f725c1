// Package httpx holds the limits and conventions that all of Lanyard's HTTP endpoints share.
package httpx

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/overload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// Limits on a request.
const (
	MaxBody    = 128 << 10
	MaxHeaders = 64 << 10
)

// MaxUnread is what an HTTP/2 peer may send ahead on one connection.
const MaxUnread = 256 << 10

// maxStreams is the least that RFC 9113 section 6.5.2 recommends.
const maxStreams = 100

const drainTimeout = 15 * time.Second

// ErrHeadersTooLarge is the cause of a 431.
var ErrHeadersTooLarge = fmt.Errorf("the headers are larger than the limit of %d KiB", MaxHeaders>>10)

// NewServer returns a server that a slow or oversized request cannot hold on to.
func NewServer(handler http.Handler, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler:        limited(handler),
		ConnContext:    overload.ConnContext,
		ConnState:      overload.ConnState,
		MaxHeaderBytes: 2 * MaxHeaders, // net/http's own refusal does not name the limit.
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: maxStreams, MaxReceiveBufferPerConnection: MaxUnread, MaxReadFrameSize: 16 << 10, WriteByteTimeout: time.Minute,
		},
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       20 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       2 * time.Minute,
		// Failed handshakes are anybody's to cause.
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
}

// Refuser is a handler that counts and logs a request which is refused before it gets there.
type Refuser interface {
	Refuse(w http.ResponseWriter, r *http.Request, err error)
}

func limited(next http.Handler) http.Handler {
	refuse := func(w http.ResponseWriter, _ *http.Request, err error) { _ = WriteError(w, err) }
	if refuser, ok := next.(Refuser); ok {
		refuse = refuser.Refuse
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size := headerSize(r)
		defer overload.Begin(r.Context(), size+BodySize(r)).End() // A refusal too may wait, for the audit log.
		if size > MaxHeaders {
			AbandonBody(w, r)
			refuse(w, r, oauth.Errorf(oauth.InvalidRequest, "%w", ErrHeadersTooLarge).WithStatus(http.StatusRequestHeaderFieldsTooLarge))
			return
		}
		next.ServeHTTP(w, r)
	})
}

// AbandonBody keeps a caller that gets no further from holding its connection with a body that never ends.
func AbandonBody(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 1 && r.ContentLength != 0 {
		w.Header().Set("Connection", "close")
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	}
}

// headerSize counts as HTTP/1.1 would send them, with the target.
func headerSize(r *http.Request) int64 {
	size := len(r.Method) + len(r.RequestURI) + len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(value) + len(": \r\n")
		}
	}
	return int64(size)
}

// Serve serves until ctx ends, with TLS if the server has a configuration for it, and then lets requests finish.
func Serve(ctx context.Context, server *http.Server, listener net.Listener) error {
	served := Start(server, listener)
	select {
	case err := <-served:
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTimeout)
	defer cancel()
	if server.Shutdown(drain) != nil {
		_ = server.Close()
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Start serves in the background, with TLS if the server has a configuration for it. The channel says why it stopped.
func Start(server *http.Server, listener net.Listener) <-chan error {
	listener = overload.Listener(listener, "")
	served := make(chan error, 1)
	go func() {
		if server.TLSConfig != nil {
			served <- server.ServeTLS(listener, "", "")
		} else {
			served <- server.Serve(listener)
		}
	}()
	return served
}
