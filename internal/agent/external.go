package agent

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"sync"

	"golang.org/x/net/http/httpproxy"

	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// maxBundles bounds the transports that past edits of a caBundle leave behind.
const maxBundles = 32

// outside reaches the servers that somebody else runs. Each is trusted by its own authorities, never by Lanyard's.
type outside struct {
	fetcher *fetch.Fetcher

	mu         sync.Mutex
	transports map[string]*http.Transport // by CA bundle
}

func newOutside() *outside {
	return &outside{fetcher: fetch.New(fetch.Options{}), transports: map[string]*http.Transport{}}
}

func (o *outside) close() {
	o.fetcher.Close()
	o.mu.Lock()
	defer o.mu.Unlock()
	o.dropTransports()
}

func (o *outside) dropTransports() {
	for _, transport := range o.transports {
		transport.CloseIdleConnections()
	}
	clear(o.transports)
}

// transport goes through the environment's proxy, as the fetch of the server's metadata does.
func (o *outside) transport(bundle string) (*http.Transport, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if transport := o.transports[bundle]; transport != nil {
		return transport, nil
	}
	transport := newTransport(nil)
	proxy := httpproxy.FromEnvironment().ProxyFunc() // net/http would keep what the process first saw.
	transport.Proxy = func(r *http.Request) (*url.URL, error) { return proxy(r.URL) }
	if bundle != "" {
		var err error
		if transport.TLSClientConfig.RootCAs, err = pki.Pool([]byte(bundle)); err != nil {
			return nil, unusable("the server's spec.external.caBundle: %w", err)
		}
	}
	if len(o.transports) == maxBundles {
		o.dropTransports()
	}
	o.transports[bundle] = transport
	return transport, nil
}

// metadata returns what an external server says of itself (RFC 8414).
func (o *outside) metadata(ctx context.Context, s issuerapi.Server) (oauth.Metadata, error) {
	m, err := o.fetcher.Metadata(ctx, s.Issuer, fetch.Policy{Reach: fetch.Anywhere, CABundle: s.External.CABundle, Confined: true})
	switch {
	case errors.Is(err, fetch.ErrUnavailable) || (err != nil && ctx.Err() != nil):
		return m, oauth.Errorf(oauth.TemporarilyUnavailable, "cannot read the metadata of %s: %w", s.Issuer, err)
	case err != nil:
		return m, unusable("cannot use the metadata of %s, so check the spec.issuer of its AuthorizationServer: %w", s.Issuer, err)
	case m.TokenEndpoint == "":
		return m, unusable("the metadata of %s has no token_endpoint", s.Issuer)
	}
	return m, nil
}

// post is upstream.post for an endpoint that a server's metadata names. The administrator declared one origin, and
// what a server writes takes neither the agent nor a pod's credentials to another.
func (o *outside) post(ctx context.Context, s issuerapi.Server, endpoint string, header http.Header, body []byte, into any) (http.Header, error) {
	if !uri.SameOrigin(s.Issuer, endpoint) {
		return nil, unusable("the metadata of %s names the endpoint %.200s, and the agent calls only the origin of spec.issuer", s.Issuer, endpoint)
	}
	transport, err := o.transport(s.External.CABundle)
	if err != nil {
		return nil, err
	}
	header.Set("Accept", "application/json")
	answered, err := post(ctx, transport, s.Issuer, endpoint, header, body, into)
	if err != nil {
		return answered, redacted(s.Issuer, oauth.AsError(err))
	}
	return answered, nil
}

// secretLike matches a signature or an opaque token, and spares a UUID.
var secretLike = regexp.MustCompile(`[A-Za-z0-9_-]{40,}`)

// redacted says whose refusal it is, and blanks whatever the server may have quoted of the request: the pod must not
// see the client's assertion, nor the log a token.
func redacted(issuer string, e *oauth.Error) *oauth.Error {
	code := oauth.Code(secretLike.ReplaceAllString(string(e.Code), "..."))
	description := secretLike.ReplaceAllString(e.Description, "...")
	if !e.Temporary() {
		description = issuer + " refuses: " + description
	}
	return oauth.Errorf(code, "%s", description).WithStatus(e.Status)
}
