package fetch

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"golang.org/x/net/http/httpproxy"

	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

// Causes of a failure, beside those of the parsers. Only ErrUnavailable means "try again". The text of an error may
// be shown to whoever supplied the URL: it quotes no body, and names no address unless the reach is Anywhere.
var (
	ErrUnavailable = errors.New("the URL is unavailable")
	ErrAddress     = errors.New("the URL's host has no address that may be fetched from")
	ErrTooLarge    = errors.New("the answer is larger than the limit")
	ErrStatus      = errors.New("the answer's HTTP status is not 200")
	ErrURL         = fmt.Errorf("the URL must be https, with no user name, in at most %d bytes", maxURL)
	ErrCABundle    = errors.New("the CA bundle holds no PEM certificate")
	ErrContentType = errors.New("the answer's Content-Type is not application/json")
	ErrMetadata    = errors.New("the issuer's metadata is not usable")
)

// Options replace the clock and the network. Each may be nil.
type Options struct {
	Now func() time.Time
	// Resolve returns the addresses of a host name. The guard checks them.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Dial connects to a literal address that the guard has passed.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Fetcher is safe for concurrent use. What it returns is shared with its cache, and must not be changed.
type Fetcher struct {
	opts   Options
	proxy  func(*url.URL) (*url.URL, error)
	stop   context.CancelFunc
	shares *shares
}

// New returns a Fetcher, which the caller closes.
func New(opts Options) *Fetcher {
	if opts.Now == nil {
		opts.Now = time.Now
	}
	if opts.Resolve == nil {
		opts.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	if opts.Dial == nil {
		opts.Dial = new(net.Dialer).DialContext
	}
	ctx, stop := context.WithCancel(context.Background())
	f := &Fetcher{opts: opts, proxy: httpproxy.FromEnvironment().ProxyFunc(), stop: stop}
	f.shares = &shares{ctx: ctx, now: opts.Now, load: f.load, pools: map[shareKey]*pool{}}
	return f
}

// Close ends the fetches under way. Later calls fail with ErrUnavailable.
func (f *Fetcher) Close() { f.stop() }

// Keys returns the keys at a source; only a SPIFFE bundle sets more than JWTKeys. If kid is not empty and not among
// the cached keys they are fetched again, at a limited rate, so the result may still lack it. Keys outlast their
// lifetime only while their URL is unavailable: any other answer, a 404 or an empty set too, replaces them.
func (f *Fetcher) Keys(ctx context.Context, source KeySource, kid string) (svid.Bundle, error) {
	return f.keys(ctx, source, wanted{kid: kid})
}

// KeysAgain is Keys for a caller that has not found the right key among them and has no kid to tell it by, as with a
// certificate's authority. It shares its limited rate with unknown key IDs.
func (f *Fetcher) KeysAgain(ctx context.Context, source KeySource) (svid.Bundle, error) {
	return f.keys(ctx, source, wanted{lacking: true})
}

func (f *Fetcher) keys(ctx context.Context, source KeySource, want wanted) (svid.Bundle, error) {
	key := cacheKey{kindJWKS, source.URL, source.Policy}
	switch source.Format {
	case SPIFFEBundle:
		key.kind = kindBundle
	case Discovery:
		c, err := f.cached(ctx, cacheKey{kindDiscovery, source.URL, source.Policy}, wanted{})
		if err != nil {
			return svid.Bundle{}, err
		}
		key.url = c.metadata.JWKSURI
	}
	c, err := f.cached(ctx, key, want)
	if err != nil {
		return svid.Bundle{}, err
	}
	return c.bundle, nil
}

// ClientDocument returns the document at a client ID (CIMD 4). It is never served stale, and no failure is cached.
func (f *Fetcher) ClientDocument(ctx context.Context, clientID string, p Policy) (clientmeta.Document, error) {
	if _, err := clientmeta.ParseClientID(clientID); err != nil {
		return clientmeta.Document{}, err
	}
	c, err := f.cached(ctx, cacheKey{kindDocument, clientID, p}, wanted{})
	if err != nil {
		return clientmeta.Document{}, err
	}
	return c.document, nil
}

// Metadata returns an authorization server's metadata, from where RFC 8414 puts it or else where OpenID does. Its
// issuer is the one asked for, and its token, introspection and key URLs are https. Like keys, it may be stale while
// its URL is unavailable.
func (f *Fetcher) Metadata(ctx context.Context, issuer string, p Policy) (oauth.Metadata, error) {
	c, err := f.cached(ctx, cacheKey{kindMetadata, issuer, p}, wanted{})
	if err != nil {
		return oauth.Metadata{}, err
	}
	return c.metadata, nil
}

// Provider returns an OpenID provider's metadata. It has https endpoints for the code flow.
func (f *Fetcher) Provider(ctx context.Context, issuer string, p Policy) (oauth.Metadata, error) {
	c, err := f.cached(ctx, cacheKey{kindDiscovery, issuer, p}, wanted{})
	if err != nil {
		return oauth.Metadata{}, err
	}
	endpoints := []string{c.metadata.AuthorizationEndpoint, c.metadata.TokenEndpoint}
	if c.metadata.UserInfoEndpoint != "" {
		endpoints = append(endpoints, c.metadata.UserInfoEndpoint)
	}
	for _, endpoint := range endpoints {
		if _, err := parseURL(endpoint); err != nil {
			return oauth.Metadata{}, fmt.Errorf("%w: an endpoint for signing in: %w", ErrMetadata, err)
		}
	}
	return c.metadata, nil
}

// HTTPClient returns a client for other requests under a policy. It follows no redirect, and works until ctx ends.
func (f *Fetcher) HTTPClient(ctx context.Context, p Policy) (*http.Client, error) {
	client, err := f.client(ctx, request{policy: p})
	if err != nil {
		return nil, err
	}
	client.Timeout = timeout
	return client, nil
}

func (f *Fetcher) cached(ctx context.Context, key cacheKey, want wanted) (*content, error) {
	return f.shares.poolFor(key.policy).get(ctx, key, want)
}
