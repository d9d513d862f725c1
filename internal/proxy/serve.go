// Package proxy is the sidecar that does OAuth for a program that knows none: outbound it adds the pod's token and
// proof, and inbound it verifies those of callers.
package proxy

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// What one direction may hold.
const (
	// maxRequests counts streams and tunnels for as long as they last.
	maxRequests = 1024
	// Past maxKeptAlive the idle connections are closed, and past maxConnections each new one.
	maxKeptAlive   = 1024
	maxConnections = 2048
)

var errBusy = oauth.Errorf(oauth.TemporarilyUnavailable, "the proxy is at its limit of %d open requests", maxRequests)

// Server serves one direction, by HTTP/1.1 and HTTP/2.
type Server struct {
	Handler http.Handler
	// TLS, if set, is spoken to callers.
	TLS *tls.Config
	// Drain is for how long open requests, streams and tunnels may go on once the server is told to stop.
	Drain time.Duration
	Log   *slog.Logger
}

// Serve serves until ctx ends, and then drains.
func (s Server) Serve(ctx context.Context, listener net.Listener) error {
	open := semaphore.NewWeighted(maxRequests)
	server := httpx.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !open.TryAcquire(1) {
			refuse(w, r, errBusy)
			return
		}
		defer open.Release(1)
		s.Handler.ServeHTTP(w, r)
	}), s.Log)
	server.ReadTimeout, server.WriteTimeout = 0, 0 // Streams last as long as their two ends like.
	server.DisableGeneralOptionsHandler = true     // Envoy would take its 200 for leave.
	server.TLSConfig, server.ConnState = s.TLS, limitConnections(server)
	server.HTTP2.SendPingTimeout = time.Minute
	server.Protocols = new(http.Protocols)
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)

	// The server forgets a connection that was upgraded: only its request's context can end it.
	requests, endRequests := context.WithCancel(context.WithoutCancel(ctx))
	defer endRequests()
	server.BaseContext = func(net.Listener) context.Context { return requests }
	defer server.Close()

	select {
	case err := <-httpx.Start(server, listener):
		return err
	case <-ctx.Done():
	}
	drain, cancel := context.WithTimeout(requests, s.Drain)
	defer cancel()
	if server.Shutdown(drain) != nil || open.Acquire(drain, maxRequests) != nil {
		s.Log.Info("closing the requests that outlasted the drain", "address", listener.Addr().String())
	}
	return nil
}

func limitConnections(server *http.Server) func(net.Conn, http.ConnState) {
	var open atomic.Int64
	return func(conn net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			n := open.Add(1)
			if n > maxKeptAlive {
				server.SetKeepAlivesEnabled(false) // This closes the idle ones.
				server.SetKeepAlivesEnabled(true)
			}
			if n > maxConnections {
				_ = conn.Close()
			}
		case http.StateHijacked, http.StateClosed:
			open.Add(-1)
		}
	}
}

// refuse answers in the proxy's own name.
func refuse(w http.ResponseWriter, r *http.Request, err error) {
	httpx.AbandonBody(w, r)
	httpx.WriteError(w, err)
}
