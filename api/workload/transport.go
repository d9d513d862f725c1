package workload

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync"

	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/roundtrip"
)

// maxNonceRetries allows for an API whose nonce changes just as the first one is used. Its challenge has as many.
const maxNonceRetries = 2

// Transport is an http.RoundTripper that adds the pod's token to each request. The zero value suits a pod. It is safe
// for concurrent use, and must not be copied or changed once it has been used. It keeps tokens and connections, so use
// one for many requests.
//
// If the other end is Lanyard's inbound proxy or package resourceserver, the call goes by mutual TLS with a token that
// is bound to the pod's certificate (RFC 8705), and on an open connection it does not involve the node agent. Any other
// call goes through Base, with a DPoP proof. A request for an https URL is never sent in clear.
//
// A request for which the node agent gives no token is not sent, and fails with an *Error. Once a redirect has led to
// another scheme, host or port, requests go without credentials. If the API demands a DPoP nonce or an attestation
// challenge, or refuses the token or attestation and the node agent then gives another, the request is sent again,
// unless it has a body and no GetBody: then the caller gets the 401, and the next request has what was lacking.
//
// A request that has a header of the outbound proxy's, such as [HeaderAgent], without that option in its context fails
// with [ErrProxyHeader].
//
// An open call to another cluster ends with [ErrRevoked] when its token is revoked in this one.
type Transport struct {
	// Socket gets the headers. The default is New(Options{}).
	Socket *Client
	// Base sends the requests. The default is http.DefaultTransport. If it is an *http.Transport that has no part in
	// handshakes but to name authorities, copies of it make the connections of mutual TLS. With any other Base, and for
	// a request that it sends through a proxy, there are none unless Connections is set. So to add tracing, wrap the
	// Transport and not its Base.
	Base http.RoundTripper
	// Connections, if set, makes a pool of connections of mutual TLS. It is called for each of the pod's certificates.
	// The pool gets https URLs, must pass each new connection to handshake, and must close those that stay idle. If the
	// handshake fails it must return that error, wrapped or not, and must not have read the request's body.
	Connections func(handshake Handshake) http.RoundTripper
	// KeepAuthorization has a request's own Authorization header reach an app behind Lanyard's inbound proxy, if the
	// call goes by mutual TLS. In every other case the pod's token replaces that header, unless the resource is in Audit
	// mode: then the request goes as it is.
	KeepAuthorization bool
	// Token says which token to ask for. Unless it names a resource or an audience, that follows from each request's
	// URL; if it does, every URL gets that token. A subject token, scopes or a sub-agent in a request's context replace
	// those here. Unless it names a client, each request goes as the pod's one client at its resource's server.
	Token TokenRequest

	once   sync.Once
	socket *Client
	nonces nonces
	mutual *mutualState
	remote remoteCalls
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := t.roundTrip(r)
	if err != nil {
		return nil, err
	}
	response.Request = r // It leads redirects back to the first URL, and holds no credentials.
	return response, nil
}

// Locate is [Client.Locate] for the Transport's client. It keeps what it finds for as long as the node agent allows,
// and while that is away. The result is shared, and must not be changed.
func (t *Transport) Locate(ctx context.Context, url string) (*Location, error) {
	t.once.Do(t.start)
	target, err := uri.Parse(url)
	if err != nil {
		return nil, err
	}
	found, err := t.mutual.routes.find(ctx, target)
	if err != nil {
		return nil, err
	}
	return &found.Location, nil
}

// CloseIdleConnections closes its own, those of Base and those to the socket, and stops following the pod's certificate
// until the next call. http.Client's method of that name calls it.
func (t *Transport) CloseIdleConnections() {
	t.once.Do(t.start)
	t.mutual.certificates.pause()
	t.socket.Close()
	closeIdle(t.base())
	if t.mutual.pools != nil {
		t.mutual.pools.closeIdle()
	}
}

func (t *Transport) start() {
	t.socket = cmp.Or(t.Socket, New(Options{}))
	t.remote.socket = t.socket
	t.mutual = newMutualState(t)
}

func (t *Transport) base() http.RoundTripper {
	if t.Base == nil {
		return http.DefaultTransport
	}
	return t.Base
}

func (t *Transport) roundTrip(r *http.Request) (*http.Response, error) {
	t.once.Do(t.start)
	target, err := location(r)
	if err = cmp.Or(err, checkProxyHeaders(r)); err != nil {
		roundtrip.CloseBody(r.Body)
		return nil, err
	}
	if r.Response != nil && crossedOrigin(r, target.Origin()) {
		bare := r.Clone(r.Context())
		for _, name := range []string{"Authorization", "DPoP", "OAuth-Client-Attestation", "OAuth-Client-Attestation-PoP"} {
			bare.Header.Del(name)
		}
		maps.DeleteFunc(bare.Header, func(name string, _ []string) bool { return header.Same(name, HeaderSubjectToken) })
		return t.base().RoundTrip(bare)
	}
	to, err := t.routeOf(r, target)
	switch {
	case err != nil:
		roundtrip.CloseBody(r.Body)
		return nil, err
	case to != nil:
		return t.callDeclared(r, target, to)
	}
	return t.exchange(r, target, channel{transport: t.base()})
}

// exchange sends a request with a DPoP token and proof, and again while the API's refusal calls for others.
func (t *Transport) exchange(r *http.Request, target uri.Location, via channel) (*http.Response, error) {
	fresh := t.nonces.get(target.Origin())
	sent, err := t.credentials(r, target, fresh, refused{})
	if err != nil {
		roundtrip.CloseBody(r.Body)
		return nil, err
	}
	body := r.Body
	var nonceRetries, challengeRetries int
	var replacedToken, replacedAttestation bool
	for {
		response, err := t.send(via, r, body, sent)
		if err != nil {
			return nil, err
		}
		given, used := freshnessOf(response), fresh
		t.nonces.learn(target.Origin(), given)
		fresh = used.with(given)
		// The node agent hears of a refusal even if this request cannot be repeated, for the sake of the next.
		switch {
		case fresh.nonce != used.nonce && demandsNonce(response) && nonceRetries < maxNonceRetries && repeatable(r):
			nonceRetries++
			sent, err = t.credentials(r, target, fresh, refused{})
		case fresh.challenge != used.challenge && demandsChallenge(response) && challengeRetries < maxNonceRetries && repeatable(r):
			challengeRetries++
			sent, err = t.credentials(r, target, fresh, refused{})
		case !replacedAttestation && sent.attestation() != "" && refusesAttestation(response):
			replacedAttestation = true
			old := sent.attestation()
			sent, err = t.credentials(r, target, fresh, refused{attestation: old})
			if err != nil || sent.attestation() == old || !repeatable(r) {
				return response, nil
			}
		case !replacedToken && refusesToken(response):
			replacedToken = true
			old := sent.token()
			sent, err = t.credentials(r, target, fresh, refused{token: old})
			if err != nil || sent.token() == old || !repeatable(r) || !idempotent(r) {
				return response, nil
			}
		default:
			return response, nil
		}
		if err != nil {
			roundtrip.CloseBody(response.Body)
			return nil, err
		}
		if roundtrip.HasBody(r) {
			if body, err = r.GetBody(); err != nil {
				return response, nil
			}
		}
		roundtrip.CloseBody(response.Body)
	}
}

func repeatable(r *http.Request) bool { return !roundtrip.HasBody(r) || r.GetBody != nil }

// idempotent reports whether a request is safe to repeat (RFC 9110, section 9.2.2). That matters because an API may
// pass on another's refusal of a token after it has acted.
func idempotent(r *http.Request) bool {
	method := cmp.Or(r.Method, http.MethodGet)
	return roundtrip.IsSafe(method) || method == http.MethodPut || method == http.MethodDelete || r.Header.Get("Idempotency-Key") != ""
}

// send sends one attempt with its credentials. A call to another cluster ends when its token is revoked in this one.
func (t *Transport) send(via channel, r *http.Request, body io.ReadCloser, sent credentials) (*http.Response, error) {
	if sent.revocationHandle == "" {
		return via.send(r, body, sent.headers)
	}
	return t.remote.send(r, sent.revocationHandle, func(r *http.Request) (*http.Response, error) { return via.send(r, body, sent.headers) })
}

// send sends one attempt with the given headers. It closes body, as a RoundTripper must.
func (c channel) send(r *http.Request, body io.ReadCloser, headers map[string]string) (*http.Response, error) {
	out := c.prepare(r, body)
	for name, value := range headers {
		out.Header.Set(name, value)
	}
	return c.transport.RoundTrip(out)
}

// credentials are the headers of one request. A newer node agent may give some that Headers has no field for.
type credentials struct {
	headers          map[string]string
	revocationHandle string
}

// UnmarshalJSON reads the node agent's answer.
func (c *credentials) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &c.headers) }

func (c credentials) token() string {
	_, token, _ := strings.Cut(c.headers["Authorization"], " ")
	return token
}

func (c credentials) attestation() string { return c.headers["OAuth-Client-Attestation"] }

// refused holds what an API has refused of a request's credentials.
type refused struct{ token, attestation string }

func (t *Transport) credentials(r *http.Request, target uri.Location, fresh freshness, replace refused) (credentials, error) {
	options, err := callOptionsOf(r.Context())
	if err != nil {
		return credentials{}, err
	}
	request := HeadersRequest{
		Method: cmp.Or(r.Method, http.MethodGet), URL: target.String(), TokenRequest: options.apply(t.Token),
		Nonce: fresh.nonce, Challenge: fresh.challenge, RefusedAttestation: replace.attestation,
	}
	request.RefusedToken = replace.token
	headers, err := ask[credentials](r.Context(), t.socket, socketRequest{method: http.MethodPost, path: PathHeaders, body: request, parameters: request.Parameters})
	if err != nil {
		return credentials{}, fmt.Errorf("getting a token and proof: %w", err)
	}
	return *headers, nil
}

// location returns where a request goes. It reads the URL and not Host, which a proxy may take from its caller.
func location(r *http.Request) (uri.Location, error) {
	if r.URL == nil {
		return uri.Location{}, uri.ErrSyntax
	}
	u := *r.URL
	u.User = nil
	return uri.Parse(u.String())
}

// crossedOrigin reports whether any request that redirected to r was at another origin. One that comes back counts too,
// since a stranger chose its URL.
func crossedOrigin(r *http.Request, origin string) bool {
	for r.Response != nil {
		r = r.Response.Request
		if r == nil {
			return true
		}
		if earlier, err := location(r); err != nil || earlier.Origin() != origin {
			return true
		}
	}
	return false
}
