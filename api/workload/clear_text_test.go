package workload_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/pki/podcert"
)

const ordersRevoked = `apiVersion: lanyard.dev/v1alpha1
kind: InstanceRevocation
metadata: {name: orders, namespace: shop}
spec: {podName: orders, reason: A test}`

// downReplica is what a load balancer offers while it has no server.
func downReplica(conn net.Conn) net.Conn {
	_ = conn.Close()
	return conn
}

func TestAPassingFaultSendsNothingInClear(t *testing.T) {
	s := newShop(t)
	transport := s.transport(t, "shop/orders")
	// call fails the test if the API gets a request that was not encrypted.
	call := func(t *testing.T) error {
		t.Helper()
		got, err := post(t.Context(), transport, s.stock.url)
		if err == nil && !got.TLS {
			t.Fatal("a call went in clear")
		}
		return err
	}
	postBound(t.Context(), t, transport, s.stock.url)

	t.Run("the server restarts behind a load balancer", func(t *testing.T) {
		s.stock.use(downReplica)
		transport.CloseIdleConnections()
		if call(t) == nil {
			t.Fatal("a server that is down has answered")
		}
		s.stock.use(s.stockPod)
		if err := call(t); err != nil {
			t.Error(err)
		}
	})
	t.Run("the caller's revocation is lifted", func(t *testing.T) {
		s.Replace(append(s.documents, ordersRevoked)...)
		devtest.Eventually(t, func() error {
			if _, err := s.Pod("shop/orders").CertificateChain(t.Context(), workload.CertificateRequest{}); err == nil {
				return errors.New("the pod still has a certificate")
			}
			return nil
		})
		transport.CloseIdleConnections() // The next call asks for the certificate anew.
		if call(t) == nil {
			t.Fatal("a revoked pod has made a call")
		}
		s.Replace(s.documents...)
		devtest.Eventually(t, func() error { return call(t) })
	})
}

func TestOnlyAuditModeLetsCallsToAnInjectedProxyGoBackToClearText(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.stock.isInjected.Store(true)
	transport := s.transport(t, "shop/orders")
	postBound(t.Context(), t, transport, s.stock.url)

	s.stock.use(plainReplica)
	s.stock.isInjected.Store(false)
	transport.CloseIdleConnections()
	before := s.stock.calls.Load()
	// Every call fails, and once the search for a replica with TLS has come to nothing, they stop searching.
	devtest.Eventually(t, func() error {
		dialed := s.stock.connections.Load()
		if _, err := post(t.Context(), transport, s.stock.url); err == nil || !strings.Contains(err.Error(), "first set mode: Audit") || s.stock.calls.Load() != before {
			t.Fatalf("got %v, and %d requests", err, s.stock.calls.Load()-before)
		}
		if more := s.stock.connections.Load() - dialed; more > 10 {
			return fmt.Errorf("a call made %d connections", more)
		}
		return nil
	})

	s.Replace(strings.ReplaceAll(strings.Join(s.documents, "\n---\n"), "  servedBy:", "  mode: Audit\n  servedBy:"))
	devtest.Eventually(t, func() error {
		_, err := post(t.Context(), transport, s.stock.url)
		return err
	})
}

func TestNoCallIsLostOrSentInClearWhileAnInjectedProxyIsRolledOut(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.stock.isInjected.Store(true)
	transport := s.transport(t, "shop/orders")
	postBound(t.Context(), t, transport, s.stock.url)

	s.stock.use(append(slices.Repeat([]replica{plainReplica}, 19), s.stockPod)...)
	for n := range 4 {
		transport.CloseIdleConnections()
		if got, err := post(t.Context(), transport, s.stock.url); err != nil || !got.TLS {
			t.Errorf("call %d had tls=%t: %v", n, got.TLS, err)
		}
	}
}

func TestSlowCallsDoNotUseUpTheSearchForTLS(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	s.stock.isInjected.Store(true)
	transport := s.transport(t, "shop/orders")
	postBound(t.Context(), t, transport, s.stock.url)
	transport.CloseIdleConnections()

	// No call is answered before the last has arrived, and together they miss more often than one search may.
	s.stock.use(append(slices.Repeat([]replica{plainReplica}, 19), s.stockPod)...)
	const calls = 60
	ended := make(chan error, calls)
	body, rest := io.Pipe()
	defer rest.Close()
	for n := range calls {
		before := s.stock.calls.Load()
		go func() {
			response, err := (&http.Client{Transport: transport}).Post(s.stock.url, "text/plain", io.NopCloser(body))
			if err == nil {
				_ = response.Body.Close()
			}
			ended <- err
		}()
		for s.stock.calls.Load() == before {
			select {
			case err := <-ended:
				t.Fatalf("a call ended while call %d was being sent: %v", n, err)
			case <-time.After(time.Millisecond):
			}
		}
	}
	_ = rest.Close()
	for range calls {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	}
}

func TestCallersLeaveARevokedServerWhoseKeySurvives(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	subject := postBound(t.Context(), t, s.transport(t, "shop/orders"), s.stock.url).Subject
	s.orders.use(replicaWithOwnKey(t, s, subject))
	transport := s.transport(t, "shop/checkout")
	for _, spec := range []string{"podName: orders", "subject: " + subject} {
		s.Replace(append(s.documents, strings.Replace(ordersRevoked, "podName: orders", "subject: "+subject+"/agent/helper", 1))...)
		devtest.Eventually(t, func() error { // This leaves a connection open.
			_, err := post(t.Context(), transport, s.orders.url)
			return err
		})
		s.Replace(append(s.documents, strings.Replace(ordersRevoked, "podName: orders", spec, 1))...)
		devtest.Eventually(t, func() error {
			before := s.orders.calls.Load()
			if _, err := post(t.Context(), transport, s.orders.url); !errors.Is(err, podcert.ErrRevoked) || s.orders.calls.Load() != before {
				return fmt.Errorf("with %s, got %w", spec, err)
			}
			return nil
		})
	}
}

// replicaWithOwnKey serves as a pod of orders, with a key that no node agent can take away.
func replicaWithOwnKey(t *testing.T, s *shop, subject string) replica {
	both, err := os.ReadFile(filepath.Join(filepath.Dir(s.Report().CA), "private", "workload-ca.pem"))
	if err != nil {
		t.Fatal(err)
	}
	ca, err := podcert.ParseAuthority(podcert.StoredAuthority{Pair: pki.Pair{Certificate: both, Key: both}, Bundle: bundleOf(t, s)})
	if err != nil {
		t.Fatal(err)
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	chain, err := ca.Issue(podcert.Statement{ID: subject, Client: "shop/orders", Key: key.Public()}, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	return tlsReplica(&tls.Config{Certificates: []tls.Certificate{pki.TLSCertificate(chain, key)}, ClientAuth: tls.RequestClientCert})
}

func bundleOf(t *testing.T, s *shop) []byte {
	answer, err := s.Pod("shop/checkout").CertificateChain(t.Context(), workload.CertificateRequest{})
	if err != nil {
		t.Fatal(err)
	}
	return []byte(answer.Bundle)
}

func TestACallerIsToldWhyAServerMayHaveNoCertificate(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	outside := resourceserver.New(resourceserver.Options{Socket: s.Report().Sockets["shop/checkout"], Log: slog.New(slog.DiscardHandler)})
	defer outside.Close()
	s.orders.use(tlsReplica(outside.TLSConfig(nil)))
	if _, err := post(t.Context(), s.transport(t, "shop/checkout"), s.orders.url); err == nil || !strings.Contains(err.Error(), "servedBy names its OAuthClient") {
		t.Errorf("got %v", err)
	}
}
