package fetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

const origin = "https://site.test"

// fixture is a Fetcher whose every connection, whatever its address, goes to the test's own server.
type fixture struct {
	*testing.T
	*Fetcher
	policy Policy
	offset atomic.Int64

	mu      sync.Mutex
	pages   map[string]http.HandlerFunc // by path
	asked   []string                    // paths
	dialled []string
	resolve func(host string) ([]netip.Addr, error)
}

func newFixture(t *testing.T) *fixture {
	ca := jwttest.NewCA(t)
	f := &fixture{T: t, policy: Policy{CABundle: ca.PEM()}, pages: map[string]http.HandlerFunc{}}
	f.resolveTo("11.0.0.1")
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		f.mu.Lock()
		f.asked = append(f.asked, r.URL.Path)
		page := f.pages[r.URL.Path]
		f.mu.Unlock()
		if page == nil {
			page = http.NotFound
		}
		page(w, r)
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{ca.Issue(x509.Certificate{DNSNames: []string{"site.test", "other.test"}}).TLS()}}
	server.StartTLS()
	t.Cleanup(server.Close)
	start := time.Now()
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy"} {
		t.Setenv(name, "")
	}
	f.Fetcher = New(Options{
		Now: func() time.Time { return start.Add(time.Duration(f.offset.Load())) },
		Resolve: func(_ context.Context, host string) ([]netip.Addr, error) {
			f.mu.Lock()
			defer f.mu.Unlock()
			return f.resolve(host)
		},
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			f.mu.Lock()
			f.dialled = append(f.dialled, address)
			f.mu.Unlock()
			return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
		},
	})
	t.Cleanup(func() { f.Close() })
	return f
}

func (f *fixture) resolveTo(texts ...string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.resolve = func(string) (addrs []netip.Addr, _ error) {
		for _, text := range texts {
			addrs = append(addrs, netip.MustParseAddr(text))
		}
		return addrs, nil
	}
}

func (f *fixture) advance(d time.Duration) { f.offset.Add(int64(d)) }

func (f *fixture) handle(path string, page http.HandlerFunc) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pages[path] = page
}

// serve answers with a status, a body in JSON and pairs of header names and values.
func (f *fixture) serve(path string, status int, value any, header ...string) {
	body := jwttest.JSON(f, value)
	f.handle(path, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		for i := 0; i < len(header); i += 2 {
			w.Header().Set(header[i], header[i+1])
		}
		w.WriteHeader(status)
		_, _ = w.Write(body)
	})
}

// drain returns and forgets what has been asked for and dialled.
func (f *fixture) drain() (asked, dialled []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	asked, dialled, f.asked, f.dialled = f.asked, f.dialled, nil, nil
	return asked, dialled
}

func (f *fixture) wantFetches(n int) {
	f.Helper()
	if asked, _ := f.drain(); len(asked) != n {
		f.Fatalf("fetched %v, want %d fetches", asked, n)
	}
}

func (f *fixture) source(format KeyFormat) KeySource {
	return KeySource{URL: origin + "/keys", Format: format, Policy: f.policy}
}

// wantKey wants the source to give that key alone.
func (f *fixture) wantKey(source KeySource, kid string, key *jwttest.Key) {
	f.Helper()
	b, err := f.Keys(f.Context(), source, kid)
	if err != nil || len(b.JWTKeys) != 1 || !b.JWTKeys.Has(key.Thumbprint()) {
		f.Fatalf("got %v, %v; want the key %s", b.JWTKeys, err, key.Thumbprint())
	}
}

func (f *fixture) wantError(source KeySource, cause error) error {
	f.Helper()
	_, err := f.Keys(f.Context(), source, "")
	if !errors.Is(err, cause) {
		f.Fatalf("%s: got error %v, want %v", source.URL, err, cause)
	}
	return err
}
