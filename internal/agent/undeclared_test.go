package agent_test

import (
	"bufio"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
)

// egress is a pod's outbound proxy, with an app that uses it for plain requests and one that asks for tunnels.
type egress struct {
	*rig
	apps map[string]*http.Client
}

func newEgress(t *testing.T) *egress {
	r := newRig(t, func(c *agent.Config) { c.Hold = time.Second })
	r.edit(func(s *script) { s.routes = nil })
	log := slog.New(slog.DiscardHandler)
	listener := must(outbound.Listen(t.Context(), "127.0.0.1:0"))(t)
	handler := outbound.New(outbound.Config{Socket: workload.New(workload.Options{Socket: r.socket, Patience: -1}), Log: log})
	t.Cleanup(handler.Close)
	t.Cleanup(background(t, func(ctx context.Context) error { return proxy.Server{Handler: handler, Log: log}.Serve(ctx, listener) }))
	tunnel := func(_ context.Context, _, target string) (net.Conn, error) {
		conn := must(net.Dial("tcp", listener.Addr().String()))(t)
		fmt.Fprintf(conn, "CONNECT %[1]s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", target)
		_, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // What follows the head is the tunnel.
		return conn, err
	}
	return &egress{rig: r, apps: map[string]*http.Client{
		"plain":     {Transport: &http.Transport{Proxy: http.ProxyURL(&url.URL{Host: listener.Addr().String()}), DisableKeepAlives: true}},
		"tunnelled": {Transport: &http.Transport{DialContext: tunnel, DisableKeepAlives: true}},
	}}
}

// host starts a server that must get neither a token nor a header of Lanyard's.
func (e *egress) host() string {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.Header.Get(proxy.HeaderSubjectToken) != "" || r.Header.Get("Authorization") != "" {
			e.t.Errorf("the host got %v", r.Header)
		}
	}))
	e.t.Cleanup(server.Close)
	return server.URL
}

func (e *egress) call(app, url string) error {
	request := must(http.NewRequestWithContext(e.t.Context(), http.MethodGet, url, nil))(e.t)
	request.Header.Set(proxy.HeaderSubjectToken, "alice")
	return succeeds(e.apps[app], request)
}

// knownHost returns a host that the proxy has called.
func (e *egress) knownHost() string {
	host := e.host()
	eventually(e.t, "the host is reached", func() bool { return e.call("plain", host) == nil })
	return host
}

func (e *egress) wantNothingSent(url string) {
	e.t.Helper()
	if err := e.call("plain", url); err == nil || !strings.Contains(err.Error(), "nothing was sent") {
		e.t.Errorf("got %v", err)
	}
}

// stopIssuer returns once the node agent no longer vouches that nothing is at a host.
func (e *egress) stopIssuer(host string) {
	e.edit(func(s *script) { s.issuerErr = errDown })
	eventually(e.t, "the absence is stale", func() bool {
		_, err := e.locate(host)
		return err != nil
	})
}

func (e *egress) stopAgent(string) { e.stop() }

func TestAnUndeclaredHostIsReachedThroughAnOutage(t *testing.T) {
	for name, c := range map[string]struct {
		clients []issuerapi.Client
		begin   func(e *egress, host string)
	}{
		"of the issuer":                 {[]issuerapi.Client{checkoutClient()}, (*egress).stopIssuer},
		"of the issuer, with no client": {nil, (*egress).stopIssuer},
		"of the node agent":             {[]issuerapi.Client{checkoutClient()}, (*egress).stopAgent},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEgress(t)
			e.edit(func(s *script) { s.clients = c.clients })
			eventually(t, "the pod has its clients", func() bool {
				identity, err := e.client.Identity(t.Context())
				return err == nil && len(identity.Clients) == len(c.clients)
			})
			host := e.knownHost()
			c.begin(e, host)
			for app := range e.apps {
				if err := e.call(app, host+"/another/path"); err != nil {
					t.Errorf("%s: %v", app, err)
				}
			}
			e.wantNothingSent(e.host())
		})
	}
}

func TestAnOutageDoesNotFreeARevokedPod(t *testing.T) {
	e := newEgress(t)
	called, idle := e.knownHost(), e.knownHost()
	e.edit(func(s *script) {
		s.clients[0].Refusal = oauth.Errorf(oauth.AccessDenied, "%w", issuerapi.ReasonRevoked.Cause("it is revoked"))
	})
	eventually(t, "the pod is cut off", func() bool {
		err := e.call("plain", called)
		return err != nil && strings.Contains(err.Error(), "it is revoked")
	})
	e.edit(func(s *script) { s.issuerErr = errDown })
	e.wantNothingSent(called)
	e.stop()
	e.wantNothingSent(called)
	e.wantNothingSent(idle)
}
