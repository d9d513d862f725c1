package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
)

func runProxy(ctx context.Context, args string) error {
	cmd := newRootCommand()
	cmd.SetArgs(append([]string{"proxy", "--log-level=error"}, strings.Fields(args)...))
	return cmd.ExecuteContext(ctx)
}

func TestProxyRefusesBadFlags(t *testing.T) {
	const inbound = "--inbound=127.0.0.1:0 "
	for args, want := range map[string]string{
		"":                                     "give --outbound, --inbound or both",
		"--outbound=:0":                        "only on a loopback address",
		"--outbound=localhost:0 --require=/=a": "--require needs --inbound",
		"--outbound=localhost:0 --ca-file=no":  "--ca-file",
		inbound:                                "one of --upstream and --authorizer",
		inbound + "--upstream=http://app --authorizer=nginx": "one of --upstream and --authorizer",
		inbound + "--upstream=127.0.0.1:8081":                "not a scheme, host and port",
		inbound + "--upstream=http://app/v1":                 "not a scheme, host and port",
		inbound + "--authorizer=apache":                      "one of nginx, traefik and envoy",
		inbound + "--authorizer=nginx --client=a":            "--client needs --outbound",
		inbound + "--authorizer=nginx --public-path=/a/*":    "no wildcard",
		inbound + "--authorizer=nginx --tls-dir=no":          "--tls-dir",
	} {
		ended, cancel := context.WithCancel(t.Context())
		cancel() // Flags that were accepted by mistake must not serve for ever.
		if err := runProxy(ended, args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func TestProxyKeepsOutboundUntilInboundHasDrained(t *testing.T) {
	ports := &installed{T: t}
	inbound, outbound := ports.freeAddress(), ports.freeAddress()
	stock := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprintf(w, "%.4s", r.Header.Get("Authorization")) }))
	defer stock.Close()
	env := devtest.Start(t, devtest.Shop("http://"+inbound, stock.URL)...)
	awaitInbound := func(want bool) {
		devtest.Eventually(t, func() error {
			conn, err := net.Dial("tcp", inbound)
			if err == nil {
				conn.Close()
			}
			if (err == nil) != want {
				return fmt.Errorf("inbound accepts: %t", !want)
			}
			return nil
		})
	}
	fetch := func(transport http.RoundTripper, url, subjectToken string) string {
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
		if subjectToken != "" {
			request.Header.Set(proxy.HeaderSubjectToken, subjectToken)
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err.Error()
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return string(body)
	}

	ctx, stop := context.WithCancel(t.Context())
	orders := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		stop()
		awaitInbound(false)
		proxied := &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: outbound})}
		fmt.Fprint(w, fetch(proxied, stock.URL, r.Header.Get(proxy.HeaderSubjectToken)))
	}))
	defer orders.Close()
	done := make(chan error, 1)
	go func() {
		done <- runProxy(ctx, fmt.Sprintf("--drain=1m --socket=%s --outbound=%s --inbound=%s --upstream=%s", env.Report().Sockets["shop/orders"], outbound, inbound, orders.URL))
	}()
	awaitInbound(true)
	checkout := &workload.Transport{Socket: env.Pod("shop/checkout")}
	defer checkout.CloseIdleConnections()
	if got := fetch(checkout, "http://"+inbound, ""); got != "DPoP" {
		t.Errorf("got %s", got)
	}
	stop()
	if err := <-done; err != nil {
		t.Error(err)
	}
}

func TestProxyWithTLSHasTheCallersCertificateVerified(t *testing.T) {
	c := &installed{T: t}
	authority, err := pki.NewCA(time.Now())
	kubetest.Must(t, err)
	ca, err := pki.ParseCA(authority)
	kubetest.Must(t, err)
	pair, err := ca.Issue([]string{"127.0.0.1"}, time.Now())
	kubetest.Must(t, err)
	certificate, err := tls.X509KeyPair(pair.Certificate, pair.Key)
	kubetest.Must(t, err)
	roots, err := pki.Pool(ca.Certificate())
	kubetest.Must(t, err)

	// The agent's own tests bind tokens to certificates. This one says yes if it is shown the caller's.
	dir, err := os.MkdirTemp("", "ly")
	kubetest.Must(t, err)
	defer os.RemoveAll(dir)
	socket, err := net.Listen("unix", dir+"/api.sock")
	kubetest.Must(t, err)
	agent := &httptest.Server{Listener: socket, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var asked workload.VerifyRequest
		_ = json.NewDecoder(r.Body).Decode(&asked)
		_ = json.NewEncoder(w).Encode(workload.Verdict{Active: asked.Certificate == string(pair.Certificate), Status: http.StatusUnauthorized})
	})}}
	agent.Start()
	defer agent.Close()
	app := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer app.Close()

	address, files := c.freeAddress(), c.files(map[string][]byte{"tls.crt": pair.Certificate, "tls.key": pair.Key})
	c.roles.Go(func() {
		if err := runProxy(t.Context(), fmt.Sprintf("--drain=0 --socket=%s --inbound=%s --upstream=%s --tls-dir=%s", socket.Addr(), address, app.URL, files)); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(c.roles.Wait)
	for want, certificates := range map[int][]tls.Certificate{http.StatusOK: {certificate}, http.StatusUnauthorized: nil} {
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: certificates}}}
		devtest.Eventually(t, func() error {
			response, err := client.Get("https://" + address)
			if err != nil {
				return err
			}
			if response.StatusCode != want {
				t.Errorf("got %d, want %d", response.StatusCode, want)
			}
			return response.Body.Close()
		})
	}
}
