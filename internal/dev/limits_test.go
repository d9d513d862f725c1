package dev_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
)

// The agent's socket has its sizes tested in package agent, and package httpx has each timeout by itself.
func TestEachListenerRefusesOversizedAndSlowRequests(t *testing.T) {
	t.Parallel()
	env := devtest.Start(t, client, orders, pod)
	report := env.Report()
	trust := env.HTTP().Transport.(*http.Transport).TLSClientConfig
	// A listener's patience runs from the dial, so nothing may come between that and the write.
	stall := func(conn net.Conn) net.Conn {
		t.Cleanup(func() { conn.Close() })
		must(fmt.Fprint(conn, "GET / HTTP/1.1\r\nHost: lanyard\r\n"))(t)
		return conn
	}
	slow := map[string]net.Conn{"the socket": stall(must(net.Dial("unix", report.Sockets["shop/web"]))(t))}
	for _, listener := range []struct{ name, at, path string }{
		{"the issuer", report.Clients["shop/web"], issuerapi.PathCredentials},
		{"the server", report.AuthorizationServer, "/token"},
	} {
		host := must(url.Parse(listener.at))(t).Host
		slow[listener.name] = stall(must(tls.Dial("tcp", host, trust))(t))
		endpoint := "https://" + host + listener.path
		if status, body := send(t, env, "POST", endpoint, "", http.Header{"X-Large": {strings.Repeat("x", httpx.MaxHeaders)}}); status != 431 || !strings.Contains(body, "64 KiB") {
			t.Errorf("%s answers oversized headers with %d %s", listener.name, status, body)
		}
		status, body := send(t, env, "POST", endpoint, strings.Repeat("x", httpx.MaxBody+1), http.Header{"Content-Type": {httpx.FormType}})
		if status != 413 || !strings.Contains(body, "128 KiB") {
			t.Errorf("%s answers an oversized body with %d %s", listener.name, status, body)
		}
	}
	for name, conn := range slow {
		if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
			t.Fatal(err)
		}
		if _, err := io.ReadAll(conn); err != nil {
			t.Errorf("%s does not hang up on headers that never end: %v", name, err)
		}
	}
}
