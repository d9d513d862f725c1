package proxy_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
)

// connect opens a tunnel through the proxy at an address.
func connect(address, target string) (net.Conn, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	fmt.Fprintf(conn, "CONNECT %[1]s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", target)
	const opened = "HTTP/1.1 200 Connection established\r\n\r\n"
	head := make([]byte, len(opened))
	if _, err := io.ReadFull(conn, head); string(head) != opened {
		return nil, errors.Join(fmt.Errorf("CONNECT got %q", head), err, conn.Close())
	}
	return conn, nil
}

// tunnelling returns a client that asks for a tunnel whatever the scheme, as Node's fetch does, and trusts a bundle.
func tunnelling(t *testing.T, address string, bundle []byte) *http.Client {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(bundle)
	transport := &http.Transport{
		DialContext:       func(_ context.Context, _, target string) (net.Conn, error) { return connect(address, target) },
		TLSClientConfig:   &tls.Config{RootCAs: roots},
		ForceAttemptHTTP2: true,
	}
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

// newAuthority returns an Authority and the bundle that it wrote.
func newAuthority(t *testing.T, keepFile string) (*outbound.Authority, []byte) {
	file := filepath.Join(t.TempDir(), "ca.crt")
	return must(outbound.NewAuthority(file, keepFile, quiet)), must(os.ReadFile(file))
}

// protectWithTLS serves orders under an authority of its own, and returns the file that holds that.
func (s *shop) protectWithTLS(handler http.HandlerFunc) (caFile string) {
	config, ca := servingTLS()
	run(s.t, proxy.Server{Handler: s.inbound("orders", app(s.t, handler)), TLS: config}, s.listeners["orders"])
	return fileWith(s.t, ca)
}

func fileWith(t *testing.T, data []byte) string {
	file := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(file, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

// syncBuffer is a log that a test may read while it is written.
type syncBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) has(words string) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !strings.Contains(b.text.String(), words) {
		return fmt.Errorf("the log lacks %q: %s", words, &b.text)
	}
	return nil
}

func TestAPlainTunnelToAResourceIsServed(t *testing.T) {
	s := newShop(t)
	s.protect("orders", echo)
	s.protect("stock", echo)
	client := tunnelling(t, s.outbound("checkout"), nil)
	token := get(t, client, s.orders).seen(t).Header.Get(proxy.HeaderSubjectToken)

	h := get(t, tunnelling(t, s.outbound("orders"), nil), s.stock, proxy.HeaderSubjectToken, token).seen(t).Header
	if h.Get(proxy.HeaderSubject) != s.subject("checkout") || h.Get(proxy.HeaderActors) != s.subject("orders") {
		t.Errorf("stock got %v", h)
	}
	large := strings.Repeat("x", 4<<20)
	do(t, client, newRequest(t.Context(), http.MethodPost, s.orders+"/upload", large)).is(t, http.StatusOK, large)
	get(t, client, s.stock).is(t, http.StatusForbidden, "no access rule")

	t.Run("with credentials from the socket", func(t *testing.T) {
		other := tunnelling(t, s.outbound("checkout"), nil)
		credentials := s.credentials(http.MethodGet, s.orders+"/a")
		get(t, other, s.orders+"/a", credentials...).is(t, http.StatusOK, s.subject("checkout"))
		get(t, other, s.orders+"/a", credentials...).is(t, http.StatusUnauthorized, "invalid_dpop_proof")
	})
	t.Run("a request for another host", func(t *testing.T) {
		stranger := strings.TrimPrefix(app(t, unreached(t)), "http://")
		for _, request := range []string{"GET / HTTP/1.1", "GET http://" + stranger + "/ HTTP/1.1", "CONNECT " + stranger + " HTTP/1.1"} {
			conn := must(connect(s.outbound("checkout"), strings.TrimPrefix(s.orders, "http://")))
			fmt.Fprintf(conn, "%s\r\nHost: %s\r\nConnection: close\r\n\r\n", request, stranger)
			if got := string(must(io.ReadAll(conn))); !strings.HasPrefix(got, "HTTP/1.1 421") || !strings.Contains(got, "serves requests for "+s.orders) {
				t.Errorf("%s: got %s", request, got)
			}
			_ = conn.Close()
		}
	})
}

func TestATunnelIsServedIfAResourceIsAtSomePath(t *testing.T) {
	s := newShop(t)
	s.Replace(devtest.Shop(s.orders+"/api", s.stock)...)
	run(t, proxy.Server{Handler: http.HandlerFunc(echo)}, s.listeners["orders"])
	client := tunnelling(t, s.outbound("checkout"), nil)
	if h := get(t, client, s.orders+"/api/7").seen(t).Header; h.Get("Authorization") == "" {
		t.Errorf("the resource got %v", h)
	}
	if h := get(t, client, s.orders+"/other", proxy.HeaderSubjectToken, "secret").seen(t).Header; h.Get("Authorization")+h.Get(proxy.HeaderSubjectToken) != "" {
		t.Errorf("its neighbour got %v", h)
	}
}

func TestPlainHTTPInATunnelToAnotherHostLosesLanyardsHeaders(t *testing.T) {
	address := newShop(t).outbound("checkout")
	other := app(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Protocol", r.Proto)
		echo(w, r)
	})
	for _, protocol := range []string{"HTTP/1.1", "HTTP/2.0"} {
		client := tunnelling(t, address, nil)
		protocols := new(http.Protocols)
		protocols.SetHTTP1(protocol == "HTTP/1.1")
		protocols.SetUnencryptedHTTP2(protocol == "HTTP/2.0")
		client.Transport.(*http.Transport).Protocols = protocols
		for _, path := range []string{"/" + strings.Repeat("a", 1000), "/again"} {
			r := newRequest(t.Context(), http.MethodPost, other+path, "body", proxy.HeaderSubjectToken, "secret", "Authorization", "Basic own")
			r.Host = "virtual.example"
			answer := do(t, client, r)
			got := answer.seen(t)
			if strings.Contains(answer.body, "secret") || got.Header.Get("Authorization") != "Basic own" || got.Host != r.Host ||
				got.Body != "body" || answer.header.Get("Protocol") != protocol {
				t.Errorf("by %s, the host got %s %+v", protocol, answer.header.Get("Protocol"), got)
			}
		}
	}

	t.Run("a protocol that looks like it passes", func(t *testing.T) {
		mirror := listen(t)
		go func() {
			if conn, err := mirror.Accept(); err == nil {
				_, _ = io.Copy(conn, conn)
				conn.Close()
			}
		}()
		conn := must(connect(address, mirror.Addr().String()))
		defer conn.Close()
		const line = "OPTIONS * RTSP/1.0\r\n"
		fmt.Fprint(conn, line)
		if got, err := bufio.NewReader(conn).ReadString('\n'); got != line {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

func TestTLSInATunnel(t *testing.T) {
	s := newShopWith(t, "https")
	caFile := s.protectWithTLS(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/chat" {
			chat(w, r)
			return
		}
		redirecting(w, r)
	})
	keepFile := filepath.Join(t.TempDir(), "ca.json")
	authority, bundle := newAuthority(t, keepFile)
	start := func(t *testing.T, authority *outbound.Authority) string {
		return startOutbound(t, outbound.Config{Socket: s.Pod("shop/checkout"), CAFile: caFile, Authority: authority})
	}
	address := start(t, authority)

	t.Run("is served", func(t *testing.T) {
		client := tunnelling(t, address, bundle)
		get(t, client, s.orders).is(t, http.StatusOK, s.subject("checkout"))
		get(t, client, s.orders+redirectTo(s.orders+"/moved")).is(t, http.StatusOK, "/moved", s.subject("checkout"))
		say(t, dialChat(t, client, s.orders+"/chat"), "hello ", "hello "+s.subject("checkout"))
	})
	t.Run("after a restart with the CA kept", func(t *testing.T) {
		again, _ := newAuthority(t, keepFile)
		get(t, tunnelling(t, start(t, again), bundle), s.orders).is(t, http.StatusOK, s.subject("checkout"))
	})
	t.Run("passes untouched without an authority", func(t *testing.T) {
		get(t, tunnelling(t, start(t, nil), must(os.ReadFile(caFile))), s.orders).is(t, http.StatusUnauthorized)
	})
	t.Run("passes untouched to another host", func(t *testing.T) {
		config, ca := servingTLS()
		other := "https://" + run(t, proxy.Server{Handler: http.HandlerFunc(echo), TLS: config}, listen(t))
		get(t, tunnelling(t, address, ca), other, "Lanyard-Note", "kept").is(t, http.StatusOK, "kept")
	})
	t.Run("the log says why an app broke it off", func(t *testing.T) {
		var log syncBuffer
		out := outbound.New(outbound.Config{Socket: s.Pod("shop/checkout"), Authority: authority, Log: slog.New(slog.NewTextHandler(&log, nil))})
		_, err := tunnelling(t, run(t, proxy.Server{Handler: out}, listen(t)), nil).Get(s.orders) //nolint:bodyclose // It fails.
		if _, ok := errors.AsType[x509.UnknownAuthorityError](err); !ok {
			t.Fatalf("got %v", err)
		}
		devtest.Eventually(t, func() error { return log.has("must trust the file of --write-ca") })
	})
	t.Run("a redirect after the proxy's own upgrade", func(t *testing.T) {
		plain := strings.Replace(s.orders, "https:", "http:", 1)
		client := via(t, address)
		get(t, client, plain+redirectTo(s.orders+"/moved")).is(t, http.StatusOK, "/moved", s.subject("checkout"))
		client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		for location, want := range map[string]string{
			s.orders + "/a%2Fb?c=https://d#e": plain + "/a%2Fb?c=https://d#e",
			s.orders:                          plain,
			"https://127.0.0.1:1/":            "https://127.0.0.1:1/",
		} {
			if got := get(t, client, plain+redirectTo(location)).header.Get("Location"); got != want {
				t.Errorf("%s became %s", location, got)
			}
		}
	})
}

func TestTheBundleHasTheProxysAuthorityAndTheSystems(t *testing.T) {
	dir := t.TempDir()
	file, keepFile := filepath.Join(dir, "ca.crt"), filepath.Join(dir, "ca.json")
	_, corporate := servingTLS()
	system := fileWith(t, corporate)
	t.Setenv("SSL_CERT_FILE", system)
	must(outbound.NewAuthority(file, keepFile, quiet))
	first := must(os.ReadFile(file))
	block, rest := pem.Decode(first)
	if !must(x509.ParseCertificate(block.Bytes)).IsCA || !bytes.Equal(rest, corporate) {
		t.Errorf("the bundle is %s", first)
	}
	if public, private := must(os.Stat(file)).Mode(), must(os.Stat(keepFile)).Mode(); public != 0o644 || private != 0o600 {
		t.Errorf("the modes are %s and %s", public, private)
	}

	t.Setenv("SSL_CERT_FILE", file) // The proxy shares the app's environment.
	var log syncBuffer
	must(outbound.NewAuthority(file, "", slog.New(slog.NewTextHandler(&log, nil))))
	second := must(os.ReadFile(file))
	must(pki.Pool(second))
	if err := log.has("restart an app that has read it"); err != nil || bytes.Contains(second, pem.EncodeToMemory(block)) {
		t.Errorf("the old authority is still trusted, or %v", err)
	}
	if _, err := outbound.NewAuthority(file, system, quiet); err == nil || !strings.Contains(err.Error(), "holds something else") {
		t.Errorf("with another file to keep the CA in, got %v", err)
	}
}

func noAgent(t *testing.T) *workload.Client {
	return workload.New(workload.Options{Socket: filepath.Join(t.TempDir(), "s"), Patience: -1})
}

// The host could be a resource, which would get the user's token in place of the pod's.
func TestAProxyThatServesTLSOpensNoTunnelInDoubt(t *testing.T) {
	t.Parallel()
	authority, _ := newAuthority(t, "")
	address := startOutbound(t, outbound.Config{Socket: noAgent(t), Authority: authority})
	config, _ := servingTLS()
	host := run(t, proxy.Server{Handler: unreached(t), TLS: config}, listen(t))

	conn := must(net.Dial("tcp", address))
	defer conn.Close()
	fmt.Fprintf(conn, "CONNECT %[1]s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", host)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusBadGateway {
		t.Fatalf("got %s", response.Status)
	}
	if body := must(io.ReadAll(response.Body)); !bytes.Contains(body, []byte("no tunnel was opened to "+host)) {
		t.Errorf("got %s", body)
	}
}

func TestTunnelsWithoutANodeAgentOrAnAuthority(t *testing.T) {
	t.Parallel()
	address := startOutbound(t, outbound.Config{Socket: noAgent(t)})
	config, ca := servingTLS()
	get(t, tunnelling(t, address, ca), "https://"+run(t, proxy.Server{Handler: http.HandlerFunc(echo), TLS: config}, listen(t))).is(t, http.StatusOK)
	get(t, tunnelling(t, address, nil), app(t, unreached(t)), proxy.HeaderSubjectToken, "secret").is(t, http.StatusBadGateway, "nothing was sent")

	greeter := listen(t)
	go func() {
		if conn, err := greeter.Accept(); err == nil {
			fmt.Fprint(conn, "220 ready\r\n")
			conn.Close()
		}
	}()
	conn := must(connect(address, greeter.Addr().String()))
	defer conn.Close()
	if got, err := bufio.NewReader(conn).ReadString('\n'); got != "220 ready\r\n" {
		t.Errorf("from a server that speaks first, got %q, %v", got, err)
	}
}

func TestOtherHostsAreReachedThroughTheNextProxy(t *testing.T) {
	s := newShop(t)
	s.protect("orders", echo)
	var seen syncBuffer
	corporate := outbound.New(outbound.Config{Socket: s.Pod("shop/stock"), Log: quiet})
	t.Cleanup(corporate.Close)
	next := must(url.Parse(app(t, func(w http.ResponseWriter, r *http.Request) {
		if inTunnel := r.URL.Host == ""; !inTunnel && r.Header.Get("Proxy-Authorization") != "Basic dTpw" {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		fmt.Fprintln(&seen, r.Method, r.Host)
		corporate.ServeHTTP(w, r)
	})))
	start := func(user *url.Userinfo) string {
		named := *next
		named.User = user
		return startOutbound(t, outbound.Config{Socket: s.Pod("shop/checkout"), Egress: http.ProxyURL(&named)})
	}
	address, other := start(url.UserPassword("u", "p")), app(t, echo)
	get(t, via(t, address), other).is(t, http.StatusOK)
	get(t, tunnelling(t, address, nil), other).is(t, http.StatusOK)
	get(t, via(t, address), s.orders).is(t, http.StatusOK, s.subject("checkout"))
	host := strings.TrimPrefix(other, "http://")
	if err := errors.Join(seen.has("GET "+host), seen.has("CONNECT "+host)); err != nil || seen.has(strings.TrimPrefix(s.orders, "http://")) == nil {
		t.Errorf("the next proxy saw a call to a resource, or %v", err)
	}
	raw(t, start(nil), "CONNECT "+host+" HTTP/1.1\nHost: "+host+"\n\n").is(t, http.StatusBadGateway, "answered CONNECT with 407")

	listener := listen(t)
	own := outbound.Config{Socket: s.Pod("shop/checkout"), Address: listener.Addr(), Log: quiet}
	own.Egress = http.ProxyURL(&url.URL{Scheme: "http", Host: listener.Addr().String()})
	out := outbound.New(own)
	t.Cleanup(out.Close)
	get(t, via(t, run(t, proxy.Server{Handler: out}, listener)), other).is(t, http.StatusOK)
}
