package httpx_test

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
)

// pipes is a listener in memory, so that a bubble's clock governs its deadlines.
type pipes chan net.Conn

func (p pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p pipes) Close() error {
	close(p)
	return nil
}

func (pipes) Addr() net.Addr { return &net.UnixAddr{} }

func TestSlowConnectionsAreClosed(t *testing.T) {
	const head = "POST / HTTP/1.1\r\nHost: a\r\n"
	for name, c := range map[string]struct {
		sent        string
		tls, unread bool
		after       time.Duration
	}{
		"silence":                {after: 10 * time.Second},
		"half a handshake":       {sent: "\x16\x03\x01", tls: true, after: 10 * time.Second},
		"headers that never end": {sent: head, after: 10 * time.Second},
		"a body that never ends": {sent: head + "Content-Length: 9\r\n\r\nx", after: 20 * time.Second},
		"an answer never read":   {sent: head + "\r\n", unread: true, after: time.Minute},
		"no second request":      {sent: head + "\r\n", after: 2 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := httpx.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = httpx.ReadBody(r) }), slog.New(slog.DiscardHandler))
				if c.tls {
					server.TLSConfig = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return nil, io.EOF }}
				}
				closed := make(chan struct{})
				server.ConnState = func(_ net.Conn, state http.ConnState) {
					if state == http.StateClosed {
						close(closed)
					}
				}
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				listener, start := make(pipes), time.Now()
				go func() { _ = httpx.Serve(ctx, server, listener) }()
				near, far := net.Pipe()
				defer near.Close()
				listener <- far
				if _, err := io.WriteString(near, c.sent); err != nil {
					t.Fatal(err)
				}
				if !c.unread {
					go func() { _, _ = io.Copy(io.Discard, near) }()
				}
				select {
				case <-closed:
				case <-time.After(time.Hour):
				}
				if took := time.Since(start).Truncate(time.Second); took != c.after {
					t.Errorf("it was open for %s, want %s", took, c.after)
				}
			})
		})
	}
}

func TestDrainEndsAfter15Seconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		server := httpx.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			stop()
			<-r.Context().Done()
		}), slog.New(slog.DiscardHandler))
		listener, start := make(pipes, 1), time.Now()
		near, far := net.Pipe()
		defer near.Close()
		listener <- far
		go func() { _, _ = io.WriteString(near, "GET / HTTP/1.1\r\nHost: a\r\n\r\n") }()
		if err := httpx.Serve(ctx, server, listener); err != nil || time.Since(start) != 15*time.Second {
			t.Errorf("it ended after %s: %v", time.Since(start), err)
		}
	})
}
