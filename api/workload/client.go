package workload

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"time"
)

const (
	defaultPatience = 30 * time.Second
	firstPause      = 20 * time.Millisecond
	longestPause    = 500 * time.Millisecond
	maxResponse     = 1 << 20
)

// Options configure a Client. The zero value suits a pod.
type Options struct {
	// Socket is the socket's path. The default is $LANYARD_SOCKET, or else DefaultSocket.
	Socket string
	// Patience is for how long a call is tried again while the node agent is away or answers "not yet" (HTTP 503). The
	// default is 30 seconds. If it is negative, each call is tried once.
	Patience time.Duration
	// MaxWaiting, if set, is how many calls may wait to be tried again. Any further one fails with the node agent's 503.
	MaxWaiting int
}

// Client calls the socket. It is safe for concurrent use. A refusal is returned as an *Error.
//
// Calls that wait for a server which is down do not hold up the others.
type Client struct {
	socket    string
	patience  time.Duration
	transport *http.Transport
	queue     *queue
}

// New returns a Client. It does not connect until it is used.
func New(options Options) *Client {
	socket := cmp.Or(options.Socket, os.Getenv(SocketEnv), DefaultSocket)
	return &Client{
		socket:   socket,
		patience: cmp.Or(options.Patience, defaultPatience),
		queue:    newQueue(options.MaxWaiting),
		transport: &http.Transport{
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
				return new(net.Dialer).DialContext(ctx, "unix", socket)
			},
			MaxConnsPerHost:       maxConnections,
			MaxIdleConnsPerHost:   maxActive,
			IdleConnTimeout:       time.Minute,
			ResponseHeaderTimeout: time.Minute,
		},
	}
}

// Close closes the idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Identity says who the pod is.
func (c *Client) Identity(ctx context.Context) (*Identity, error) {
	return ask[Identity](ctx, c, socketRequest{method: http.MethodGet, path: PathIdentity})
}

// Token gets a token. The node agent caches and renews it, so ask whenever one is needed.
func (c *Client) Token(ctx context.Context, r TokenRequest) (*Token, error) {
	return ask[Token](ctx, c, socketRequest{method: http.MethodPost, path: PathToken, body: r, parameters: r.Parameters})
}

// Headers gets the Authorization and DPoP headers for one request.
func (c *Client) Headers(ctx context.Context, r HeadersRequest) (*Headers, error) {
	return ask[Headers](ctx, c, socketRequest{method: http.MethodPost, path: PathHeaders, body: r, parameters: r.Parameters})
}

// Proof gets a DPoP proof for one request.
func (c *Client) Proof(ctx context.Context, r ProofRequest) (*Proof, error) {
	return ask[Proof](ctx, c, socketRequest{method: http.MethodPost, path: PathProof, body: r})
}

// Assertion gets a fresh client instance assertion.
func (c *Client) Assertion(ctx context.Context, r AssertionRequest) (*Assertion, error) {
	return ask[Assertion](ctx, c, socketRequest{method: http.MethodPost, path: PathAssertion, body: r, proof: r.OwnProof})
}

// Attestation gets a client attestation and a PoP.
func (c *Client) Attestation(ctx context.Context, r AttestationRequest) (*Attestation, error) {
	return ask[Attestation](ctx, c, socketRequest{method: http.MethodPost, path: PathAttestation, body: r, proof: r.OwnProof})
}

// Authorize begins the authorization code grant. Token finishes it, with the GrantType authorization_code and the
// Parameters code, code_verifier and, if the request had it, redirect_uri.
func (c *Client) Authorize(ctx context.Context, r AuthorizeRequest) (*Authorization, error) {
	return ask[Authorization](ctx, c, socketRequest{method: http.MethodPost, path: PathAuthorize, body: r})
}

// Locate finds the resource at a URL. Only an empty Location means that none is declared there. The error is
// invalid_target if the resource has no access rule for the client, and [CodeResourceNotReady] if it is not Ready.
func (c *Client) Locate(ctx context.Context, r LocateRequest) (*Location, error) {
	return ask[Location](ctx, c, socketRequest{method: http.MethodPost, path: PathLocate, body: r})
}

// RetryKeyHeader carries a random secret that is new for each request to verify, and the same when the verification is
// sent again. The node agent then does not take the repetition for a replay. [Client.Verify] sets it.
const RetryKeyHeader = "Retry-Key"

// HeaderRevocationHandle carries [Token.RevocationHandle] in the socket's answer. As a member of the body, a program could
// take it for a header to send on.
const HeaderRevocationHandle = "Lanyard-Revocation-Handle"

// socketRequest is one call to the socket.
type socketRequest struct {
	method, path string
	body         any
	parameters   map[string]string
	proof        func() (string, error)
	retryKey     string
	// once is set if the call is not tried again, whatever the Client's patience.
	once bool
}

// errUnreachable marks a failure to talk to the node agent at all.
var errUnreachable = errors.New("no answer from the Lanyard agent")

// ask sends a request, and sends it again while the node agent is away or answers "not yet", until patience ends.
func ask[T any](ctx context.Context, c *Client, r socketRequest) (*T, error) {
	body, err := r.encode()
	if err != nil {
		return nil, err
	}
	giveUp := time.Now().Add(c.patience)
	deferred := false // whether the call has been told "not yet", and has had its turn to try again
	defer func() {
		if deferred {
			c.queue.endRetry()
		}
	}()
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		answer := new(T)
		err := c.attempt(ctx, r, body, answer)
		if err == nil {
			return answer, nil
		}
		notYet := meansNotYet(err, deferred)
		if (!notYet && !errors.Is(err, errUnreachable)) || r.once || time.Now().After(giveUp) {
			return nil, err
		}
		if notYet && !deferred {
			deferred = c.queue.awaitRetry(ctx, giveUp)
			if !deferred && ctx.Err() == nil {
				return nil, err
			}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", ctx.Err(), err)
		}
	}
}

// meansNotYet reports whether a refusal will pass by itself. For a deferred call that includes a rate limit, which all
// those that waited out an outage reach together.
func meansNotYet(err error, deferred bool) bool {
	refusal, ok := errors.AsType[*Error](err)
	if !ok || refusal.Code == CodeResourceNotReady {
		return false
	}
	return refusal.Status == http.StatusServiceUnavailable || (deferred && refusal.Status == http.StatusTooManyRequests)
}

// encode returns the body in JSON, with the parameters as further members.
func (r socketRequest) encode() ([]byte, error) {
	if r.body == nil {
		return nil, nil
	}
	body, err := json.Marshal(r.body)
	if err != nil || len(r.parameters) == 0 {
		return body, err
	}
	var members map[string]json.RawMessage
	if err := json.Unmarshal(body, &members); err != nil {
		return nil, err
	}
	for name, value := range r.parameters {
		if _, set := members[name]; set {
			return nil, fmt.Errorf("%s is set both in its field and in Parameters", name)
		}
		if members[name], err = json.Marshal(value); err != nil {
			return nil, err
		}
	}
	return json.Marshal(members)
}

// attempt sends a request once, and decodes its answer.
func (c *Client) attempt(ctx context.Context, r socketRequest, body []byte, answer any) error {
	request, err := http.NewRequestWithContext(ctx, r.method, "http://lanyard"+r.path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if r.retryKey != "" {
		request.Header.Set(RetryKeyHeader, r.retryKey)
	}
	done, err := c.queue.awaitSend(ctx)
	if err != nil {
		return fmt.Errorf("%w at %s: %w", errUnreachable, c.socket, err)
	}
	defer done()
	if r.proof != nil {
		proof, err := r.proof()
		if err != nil {
			return fmt.Errorf("making a proof: %w", err)
		}
		request.Header.Set("DPoP", proof)
	}
	response, err := c.transport.RoundTrip(request)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("%w at %s (is its volume mounted?): %w", errUnreachable, c.socket, err)
	case err != nil:
		return fmt.Errorf("%w at %s: %w", errUnreachable, c.socket, err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxResponse))
	if err != nil {
		return fmt.Errorf("%w at %s: %w", errUnreachable, c.socket, err)
	}
	if response.StatusCode != http.StatusOK {
		refusal := &Error{Status: response.StatusCode}
		if json.Unmarshal(data, refusal) != nil || refusal.Code == "" {
			refusal.Code = "server_error"
			refusal.Description = fmt.Sprintf("%s answered HTTP %d", c.socket, response.StatusCode)
		}
		return refusal
	}
	if err := json.Unmarshal(data, answer); err != nil {
		return fmt.Errorf("reading the answer of %s: %w", c.socket, err)
	}
	handle := response.Header.Get(HeaderRevocationHandle)
	switch answer := answer.(type) {
	case *Token:
		answer.RevocationHandle = handle
	case *Headers:
		answer.RevocationHandle = handle
	case *credentials:
		answer.revocationHandle = handle
	}
	return nil
}
