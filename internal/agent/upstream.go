package agent

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

const maxAnswer = 256 << 10

// upstream makes every request that leaves the agent. It uses bare transports, so a request goes to
// the address that an administrator declared, and no redirect takes it elsewhere.
type upstream struct {
	issuerURL  string
	caFile     string
	agentToken func() (string, error)
	trust      atomic.Pointer[trust]
	outside    *outside
}

type trust struct {
	bundle    []byte
	transport *http.Transport
}

func newUpstream(config Config) (*upstream, error) {
	if location, err := uri.Parse(config.IssuerURL); err != nil || location.Scheme != "https" {
		return nil, errors.New("the issuer's URL must be an https URL")
	}
	u := &upstream{issuerURL: config.IssuerURL, caFile: config.CAFile, agentToken: config.AgentToken, outside: newOutside()}
	return u, u.loadCA()
}

func (u *upstream) ca() []byte { return u.trust.Load().bundle }

func (u *upstream) closeIdle() {
	u.trust.Load().transport.CloseIdleConnections()
	u.outside.close()
}

func (u *upstream) loadCA() error {
	bundle, err := os.ReadFile(u.caFile)
	if err != nil {
		return fmt.Errorf("reading the CA: %w", err)
	}
	old := u.trust.Load()
	if old != nil && bytes.Equal(bundle, old.bundle) {
		return nil
	}
	pool, err := pki.Pool(bundle)
	if err != nil {
		return fmt.Errorf("reading the CA in %s: %w", u.caFile, err)
	}
	u.trust.Store(&trust{bundle: bundle, transport: newTransport(pool)})
	if old != nil {
		old.transport.CloseIdleConnections()
	}
	return nil
}

func newTransport(pool *x509.CertPool) *http.Transport {
	return &http.Transport{
		DialContext:            (&net.Dialer{Timeout: 2 * time.Second}).DialContext,
		TLSClientConfig:        &tls.Config{RootCAs: pool, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    attemptTimeout,
		ForceAttemptHTTP2:      true,
		MaxIdleConnsPerHost:    16,
		IdleConnTimeout:        90 * time.Second,
		MaxResponseHeaderBytes: httpx.MaxHeaders,
		// A watch is silent, and so is a connection to a node that has died.
		HTTP2: &http.HTTP2Config{SendPingTimeout: 5 * time.Second, PingTimeout: attemptTimeout},
	}
}

// post sends a request and decodes its answer. Every error is an OAuth error that the pod may read. The answer's
// header is returned with a refusal too.
func (u *upstream) post(ctx context.Context, who, url string, header http.Header, body []byte, into any) (http.Header, error) {
	return post(ctx, u.trust.Load().transport, who, url, header, body, into)
}

func post(ctx context.Context, transport *http.Transport, who, url string, header http.Header, body []byte, into any) (http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil || request.URL.Scheme != "https" {
		return nil, unusable("%s has no https URL", who)
	}
	request.Header = header
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "cannot reach %s at %s: %w", who, request.URL.Host, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusCreated { // RFC 9126, section 2.2
		return response.Header, refusalBy(who, response)
	}
	data, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	switch {
	case err != nil:
		return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "the answer of %s broke off: %w", who, err)
	case len(data) > maxAnswer: // Not temporary, or a tenant could hide a revocation behind a mass of clients.
		return nil, oauth.Errorf(oauth.InvalidRequest, "the answer of %s is larger than the limit of %d KiB", who, maxAnswer>>10)
	case json.Unmarshal(data, into) != nil:
		return nil, unusable("the answer of %s is not the JSON that was expected", who)
	}
	return response.Header, nil
}

func refusalBy(who string, response *http.Response) error {
	e := httpx.ReadError(response)
	switch status := response.StatusCode; {
	case status == http.StatusTooManyRequests:
		return oauth.Errorf(oauth.TemporarilyUnavailable, "%s", e.Description).WithStatus(status)
	case status >= http.StatusInternalServerError:
		return oauth.Errorf(oauth.TemporarilyUnavailable, "%s is not ready: %s", who, e.Description)
	case status < http.StatusBadRequest || e.Code == oauth.ServerError:
		return unusable("%s answered HTTP %d, which is neither a success nor an OAuth error", who, status)
	}
	return e
}

// unusable is the error for an answer that breaks the protocol. Asking again at once would not help.
func unusable(format string, args ...any) error {
	return oauth.Errorf(oauth.ServerError, format, args...).WithStatus(http.StatusBadGateway)
}

type issuerCall struct{ path, podToken, proof string }

func (u *upstream) askIssuer(ctx context.Context, call issuerCall, request, answer any) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	header := http.Header{"Content-Type": {httpx.JSONType}}
	if u.agentToken != nil {
		token, err := u.agentToken()
		if err != nil {
			return oauth.Hidden(oauth.TemporarilyUnavailable, "the agent cannot read its own token", err)
		}
		header.Set("Authorization", "Bearer "+token)
	}
	if call.podToken != "" {
		header.Set(issuerapi.PodTokenHeader, call.podToken)
	}
	if call.proof != "" {
		header.Set(dpop.Header, call.proof)
	}
	done := telemetry.Call(ctx, telemetry.Issuer, header)
	_, err = u.post(ctx, "the issuer", oauth.Endpoint(u.issuerURL, call.path), header, body, answer)
	done(err)
	// The kubelet replaces the agent's token by itself. As a verdict, this would cost pods their refresh tokens.
	if e, ok := errors.AsType[*oauth.Error](err); ok && e.Code == oauth.InvalidToken && strings.HasPrefix(e.Description, issuerapi.AgentToken) {
		return oauth.Errorf(oauth.TemporarilyUnavailable, "the issuer refuses %s", e.Description)
	}
	return err
}

// askIssuer is not bound to any caller's request, since others may have joined it.
func (p *pod) askIssuer(path string, request, answer any) error {
	token, err := p.podToken()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(p.agent.life, attemptTimeout)
	defer cancel()
	return p.agent.upstream.askIssuer(ctx, issuerCall{path: path, podToken: token}, request, answer)
}

// TokenFile returns a function that reads a projected token, which the kubelet replaces before it expires.
func TokenFile(path string) func() (string, error) {
	return func() (string, error) {
		data, err := os.ReadFile(path)
		token := strings.TrimSpace(string(data))
		if err == nil && token == "" {
			err = fmt.Errorf("%s is empty", path)
		}
		return token, err
	}
}
