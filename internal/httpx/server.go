// Package httpx holds the limits and conventions that all of Lanyard's HTTP endpoints share.
package httpx

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// Limits on a request.
const (
	MaxBody    = 128 << 10
	MaxHeaders = 64 << 10
)

const drainTimeout = 15 * time.Second

// NewServer returns a server that a slow or oversized request cannot hold on to.
func NewServer(handler http.Handler, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    MaxHeaders - 4096, // net/http adds as much again as its buffer holds.
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       20 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       2 * time.Minute,
		// Failed handshakes are anybody's to cause.
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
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
