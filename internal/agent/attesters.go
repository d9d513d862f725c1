package agent

import (
	"context"
	"encoding/json"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

const (
	// An attester's keys are asked for again after keysFresh, or for an unknown kid after keysRetry. While the issuer
	// is away they serve until keysStale.
	keysFresh = time.Minute
	keysRetry = time.Second
	keysStale = time.Hour
	maxKeyID  = 256
)

// attesterOf returns an attester of a resource that the client serves.
func (p *pod) attesterOf(c issuerapi.Client, name string) (verifier.Attester, error) {
	declared := c.Serving.Attesters[name]
	a := verifier.Attester{Trust: attestation.Attester{KeysURL: declared.KeysURL, Leaf: declared.Leaf, MaxAge: declared.MaxAge}}
	if declared.TrustAnchors == "" {
		a.Keys = (&attesterKeys{pod: p, request: issuerapi.AttesterKeysRequest{Client: c.Name, Attester: name}}).get
		return a, nil
	}
	var err error
	if a.Trust.Roots, err = pki.Pool([]byte(declared.TrustAnchors)); err != nil {
		return a, unusable("the trust anchors of ClientAttester %s: %w", name, err)
	}
	return a, nil
}

// attesterKeys caches one attester's keys, until the pod's identity next changes.
type attesterKeys struct {
	pod     *pod
	request issuerapi.AttesterKeysRequest

	mu             sync.Mutex // held while the issuer is asked, so that it is asked once
	keys           jwt.KeySet
	err            error
	fetched, tried time.Time
}

func (k *attesterKeys) get(_ context.Context, kid string) (jwt.KeySet, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	lacking := k.keys == nil || (kid != "" && !k.keys.Has(kid))
	if since := time.Since(k.tried); since > keysFresh || (lacking && since > keysRetry) {
		k.fetch(kid)
	}
	if k.keys == nil || (k.err != nil && time.Since(k.fetched) > keysStale) {
		return nil, k.err
	}
	return k.keys, nil
}

func (k *attesterKeys) fetch(kid string) {
	request := k.request
	if len(kid) <= maxKeyID {
		request.KeyID = kid
	}
	var answer json.RawMessage
	if k.err = k.pod.askIssuer(issuerapi.PathAttesterKeys, request, &answer); k.err == nil {
		k.keys, k.err = jwt.ParseKeySet(answer)
		k.fetched = time.Now()
	} else if refused(k.err) {
		k.keys = nil
	}
	k.tried = time.Now()
}

// attest adds an attestation and its PoP to the headers of a request, if the resource at its URL has attesters.
func (p *pod) attest(ctx context.Context, c client, target uri.Location, nonce string, headers *workload.Headers) error {
	route := p.attestedRoute(ctx, c, target)
	if !route.Attested {
		return nil
	}
	if !c.Attested {
		return oauth.Errorf(oauth.UnauthorizedClient,
			"%s needs a client attestation: add a ClientAttester that it accepts, such as default, to spec.attesters of OAuthClient %s", route.Resource, c.Name)
	}
	held, err := p.attestation(ctx, c, anyAge)
	if err != nil {
		return err
	}
	if !verifier.IsNonce(nonce) { // Only Lanyard's verifier takes its nonce for a challenge too.
		nonce = ""
	}
	headers.Attestation = held.jwt
	headers.AttestationPoP, err = p.signPoP(c, route.Resource, nonce)
	return err
}

// attestedRoute troubles the issuer only for a client that could attest. A caller may name the resource itself, or
// bring its token, so it is no error here if none is found.
func (p *pod) attestedRoute(ctx context.Context, c client, target uri.Location) issuerapi.Route {
	if !c.Attested {
		return p.routes.peek(routeID(c, target), target.Path)
	}
	route, _ := p.routeAt(ctx, c, target)
	return route
}
