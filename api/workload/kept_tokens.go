package workload

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/cache"
)

const (
	// maxTokenBytes bounds a Transport's tokens, each of which counts tokenOverhead beside its text.
	maxTokenBytes = 16 << 20
	tokenOverhead = 512
	// The node agent is asked again after half of a token's remaining life, and at the latest after longestUnchecked.
	longestUnchecked = 30 * time.Second
	// expiryMargin is how long before its expiry a token is last sent, unless it had less than twice that left.
	expiryMargin = 5 * time.Second
	// tokenPause is the least time between two attempts to renew a token.
	tokenPause = time.Second
)

// errNotRenewed ends a renewal in the background that has met an outage.
var errNotRenewed = errors.New("the token could not be renewed")

// boundToken is an access token with the certificate that its connection must present. It never changes.
type boundToken struct {
	// value is empty if the node agent cannot bind the token now, so that calls use DPoP.
	value string
	// authorization is the header, which all calls share.
	authorization    []string
	certificate      *Certificate
	renewAt, lastUse time.Time
}

// usable reports whether the token may be sent while the pod's latest certificate is current. One for an earlier
// certificate may, unless the key has changed: the old key may sign no more, and its tokens may have ended.
func (b *boundToken) usable(current *Certificate, now time.Time) bool {
	return b != nil && now.Before(b.lastUse) && b.certificate.key.id == current.key.id
}

type tokenKey struct {
	client, resource, scope, agent string
	subject                        [sha256.Size]byte // the hash of the subject token, or zero
}

// size returns what an entry takes beside its token.
func (k tokenKey) size() int { return tokenOverhead + len(k.scope) + len(k.agent) }

// tokenQuery is what a call adds to a Transport's TokenRequest. Any field may be empty.
type tokenQuery struct {
	client, resource string
	callOptions
}

// keptTokens holds a Transport's certificate-bound tokens, and renews those in use ahead of time.
type keptTokens struct {
	socket  *Client
	request TokenRequest

	mu    sync.Mutex // is held while an entry is added
	byKey *cache.LRU[tokenKey, *cache.Loader[*boundToken]]
}

func newKeptTokens(socket *Client, request TokenRequest) *keptTokens {
	options := cache.Options[*cache.Loader[*boundToken]]{MaxBytes: maxTokenBytes}
	return &keptTokens{socket: socket, request: request, byKey: cache.NewLRU[tokenKey](options)}
}

// get returns a token for the current certificate or an earlier one. If it holds the token that an API has refused, it
// asks for another. Concurrent callers share one request to the node agent.
func (k *keptTokens) get(ctx context.Context, query tokenQuery, current *Certificate, refused *boundToken) (*boundToken, error) {
	key := tokenKey{client: query.client, resource: query.resource, scope: query.scope, agent: query.agent}
	if query.subjectToken != "" {
		key.subject = sha256.Sum256([]byte(query.subjectToken))
	}
	loader := k.loader(key)
	for {
		state, now := loader.State(), time.Now()
		held := state.Value
		ready := held.usable(current, now) && held != refused
		due := !ready || ((held.certificate != current || now.After(held.renewAt)) && now.Sub(state.Tried) >= tokenPause)
		if due && !state.Loading {
			loader.Start(state, func() (*boundToken, error) {
				token, err := k.fetch(context.WithoutCancel(ctx), query, current, refused, ready)
				if err == nil {
					k.byKey.Add(key, loader, key.size()+len(token.value))
				}
				return token, err
			})
		}
		if ready {
			return held, nil
		}
		ended, err := loader.Wait(ctx)
		if err != nil {
			return nil, err
		}
		if !errors.Is(ended.Err, errNotRenewed) { // That was a single attempt, and this call has patience.
			return ended.Value, ended.Err
		}
	}
}

func (k *keptTokens) loader(key tokenKey) *cache.Loader[*boundToken] {
	if loader, found := k.byKey.Get(key); found {
		return loader
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	loader, found := k.byKey.Get(key)
	if !found {
		loader = &cache.Loader[*boundToken]{Permanent: func(err error) bool { return !isOutage(err) }}
		k.byKey.Add(key, loader, key.size())
	}
	return loader
}

// fetch asks the node agent. If the caller has a token to go on with, it asks once and takes nothing but a bound one.
func (k *keptTokens) fetch(ctx context.Context, query tokenQuery, certificate *Certificate, refused *boundToken, hasToken bool) (*boundToken, error) {
	request := query.apply(k.request)
	request.Client = query.client
	request.CertificateThumbprint = certificate.Thumbprint
	if query.resource != "" {
		request.Resource = []string{query.resource}
	}
	if refused != nil {
		request.RefusedToken = refused.value
	}
	asked := time.Now()
	token, err := ask[Token](ctx, k.socket, socketRequest{method: http.MethodPost, path: PathToken, body: request, parameters: request.Parameters, once: hasToken})
	refusal, _ := errors.AsType[*Error](err)
	// A node agent that has been rolled back passes the certificate over, and gives a DPoP token.
	unbound := (refusal != nil && refusal.Code == CodeCannotBind) || (err == nil && token.TokenType != "Bearer")
	switch {
	case hasToken && (unbound || isOutage(err)):
		return nil, errNotRenewed
	case unbound:
		return &boundToken{certificate: certificate, renewAt: asked, lastUse: asked.Add(longestUnchecked)}, nil
	case err != nil:
		return nil, err
	}
	life := min(time.Duration(token.ExpiresIn)*time.Second, certificate.NotAfter.Sub(asked))
	authorization := "Bearer " + token.AccessToken
	return &boundToken{
		value:         authorization[len("Bearer "):],
		authorization: []string{authorization},
		certificate:   certificate,
		renewAt:       asked.Add(min(life/2, longestUnchecked)),
		lastUse:       asked.Add(life - min(life/2, expiryMargin)),
	}, nil
}
