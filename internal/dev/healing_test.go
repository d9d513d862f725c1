package dev_test

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
)

func TestCallsHealAfterTheServerLosesItsStore(t *testing.T) {
	direct := func(_ *testing.T, pod *workload.Client) http.RoundTripper { return &workload.Transport{Socket: pod} }
	proxied := func(t *testing.T, pod *workload.Client) http.RoundTripper {
		forwarder := outbound.New(outbound.Config{Socket: pod, Log: slog.New(slog.DiscardHandler)})
		t.Cleanup(forwarder.Close)
		server := httptest.NewServer(forwarder)
		t.Cleanup(server.Close)
		return &http.Transport{Proxy: http.ProxyURL(must(url.Parse(server.URL))(t))}
	}
	for name, test := range map[string]struct {
		spec      string
		transport func(*testing.T, *workload.Client) http.RoundTripper
		streamed  bool
	}{
		"Go":                       {"verification: Online", direct, false},
		"the proxy":                {"verification: Online\n  tokenFormat: Opaque", proxied, false},
		"a body that is sent once": {"verification: Online", direct, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			api := httptest.NewUnstartedServer(nil)
			address := "http://" + api.Listener.Addr().String()
			documents := devtest.Shop(address, "http://stock.shop.svc")
			documents[1] += "\n  " + test.spec
			env := devtest.StartWith(t, dev.Config{Dir: porttest.Dev.DevDir(t)}, documents...)
			verifier := resourceserver.New(resourceserver.Options{Socket: env.Report().Sockets["shop/orders"]})
			defer verifier.Close()
			echo := verifier.Protect(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) }))
			var mu sync.Mutex
			var tokens []string
			api.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				mu.Lock()
				if r.URL.Path != resourceserver.MetadataPath {
					tokens = append(tokens, r.Header.Get("Authorization"))
				}
				mu.Unlock()
				echo.ServeHTTP(w, r)
			})
			api.Start()
			defer api.Close()
			caller := &http.Client{Transport: test.transport(t, env.Pod("shop/checkout"))}
			defer caller.CloseIdleConnections()
			send := func() (status int, answer string) {
				t.Helper()
				var body io.Reader = strings.NewReader("an order")
				if test.streamed {
					body = io.MultiReader(body)
				}
				request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, address, body))(t)
				request.Header.Set("Idempotency-Key", "7")
				response, err := caller.Do(request)
				if err != nil {
					t.Fatal(err)
				}
				defer response.Body.Close()
				return response.StatusCode, string(must(io.ReadAll(response.Body))(t))
			}

			if status, body := send(); status != http.StatusOK || body != "an order" {
				t.Fatalf("before the loss: got %d %s", status, body)
			}
			if err := env.ReplaceServer(); err != nil {
				t.Fatal(err)
			}
			// A new store refuses the assertions of its first moment, those for an introspection too.
			must(env.Pod("shop/orders").Token(t.Context(), workload.TokenRequest{Resource: []string{"http://stock.shop.svc"}}))(t)
			// A body that cannot be sent again is refused once, unless the node agent has already replaced the token.
			status, body := send()
			refusedOnce := test.streamed && status == http.StatusUnauthorized && strings.Contains(body, "invalid_token")
			if refusedOnce {
				status, body = send()
			}
			if status != http.StatusOK || body != "an order" {
				t.Fatalf("after the loss: got %d %s", status, body)
			}
			mu.Lock()
			defer mu.Unlock()
			if len(tokens) > 3 || len(slices.Compact(slices.Clone(tokens))) != 2 {
				t.Errorf("the API got %q, want one token at most twice, and then another", tokens)
			}
		})
	}
}

// A program that asks its socket before each call may never say that a token was refused.
func TestACachedTokenIsReplacedUnaskedAfterTheServerLosesItsStore(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"JWT", "Opaque"} {
		t.Run(format, func(t *testing.T) { testReplacedUnasked(t, format) })
	}
}

func testReplacedUnasked(t *testing.T, format string) {
	t.Parallel()
	const orders = "http://orders.shop.svc"
	documents := devtest.Shop(orders, "http://stock.shop.svc")
	documents[1] += "\n  tokenFormat: " + format
	env := devtest.StartWith(t, dev.Config{Dir: porttest.Dev.DevDir(t)}, documents...)
	token := func() string {
		return must(env.Pod("shop/checkout").Token(t.Context(), workload.TokenRequest{Resource: []string{orders}}))(t).AccessToken
	}
	before := token()
	if token() != before {
		t.Fatal("the token was not cached")
	}
	if err := env.ReplaceServer(); err != nil {
		t.Fatal(err)
	}
	// The token would not be renewed for three minutes.
	for deadline := time.Now().Add(time.Minute); token() == before; time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the socket still gives the token of the lost store")
		}
	}
}
