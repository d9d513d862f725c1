package resourceserver

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
)

// rereadEvery is how often a CAFile is looked at, while there are requests.
const rereadEvery = time.Second

// trust is how the server is called under one bundle of authorities.
type trust struct {
	policy    fetch.Policy
	transport *http.Transport // follows no redirect, which would take the token elsewhere
}

// authorities follows Config.CAFile, or holds Config.CABundle.
type authorities struct {
	file        string
	certificate func(*tls.CertificateRequestInfo) (*tls.Certificate, error)
	log         *slog.Logger
	trust       atomic.Pointer[trust]

	mu   sync.Mutex
	read time.Time
}

func (a *authorities) current() *trust {
	// No request waits for another's look at the file.
	if a.file != "" && a.mu.TryLock() {
		defer a.mu.Unlock()
		if time.Since(a.read) >= rereadEvery {
			if err := a.readFile(); err != nil {
				a.log.Warn("keeping the previous CAFile", "error", err)
			}
		}
	}
	return a.trust.Load()
}

func (a *authorities) readFile() error {
	a.read = time.Now()
	bundle, err := os.ReadFile(a.file)
	if err != nil {
		return err
	}
	if len(bundle) == 0 { // It must not come to mean the system's authorities.
		return fmt.Errorf("%s: %w", a.file, fetch.ErrCABundle)
	}
	return a.set(bundle)
}

func (a *authorities) set(bundle []byte) error {
	old := a.trust.Load()
	if old != nil && old.policy.CABundle == string(bundle) {
		return nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, GetClientCertificate: a.certificate}
	if len(bundle) > 0 {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(bundle) {
			return fetch.ErrCABundle
		}
	}
	a.trust.Store(&trust{
		policy: fetch.Policy{Reach: fetch.Anywhere, CABundle: string(bundle)},
		transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: config, TLSHandshakeTimeout: introspectionTimeout, ForceAttemptHTTP2: true,
			MaxIdleConnsPerHost: 16, IdleConnTimeout: 90 * time.Second, MaxResponseHeaderBytes: httpx.MaxHeaders,
			HTTP2: &http.HTTP2Config{SendPingTimeout: introspectionTimeout, PingTimeout: introspectionTimeout},
		},
	})
	if old != nil {
		old.transport.CloseIdleConnections()
	}
	return nil
}
