package agent

import (
	"net/url"
	"regexp"
	"slices"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

const (
	maxMethod = 64
	maxURL    = 8 << 10
	maxNonce  = 1 << 10
)

var (
	token68    = regexp.MustCompile(`^[A-Za-z0-9._~+/-]+=*$`)      // RFC 9449, section 7.1
	validNonce = regexp.MustCompile(`^[\x21\x23-\x5b\x5d-\x7e]*$`) // RFC 9449, section 8.1
)

// takeProofRequest removes from a form the parameters that describe a request, and checks them.
func takeProofRequest(form url.Values) (dpop.Request, uri.Location, error) {
	r := dpop.Request{Method: take(form, "method"), URL: take(form, "url"), AccessToken: take(form, "access_token"), Nonce: take(form, "nonce")}
	target, err := uri.Parse(r.URL)
	switch {
	case !httpguts.ValidHeaderFieldName(r.Method) || len(r.Method) > maxMethod: // Both are tokens (RFC 9110, section 9.1).
		err = oauth.Errorf(oauth.InvalidRequest, "method must be the HTTP method of the request, such as GET")
	case err != nil:
		err = oauth.Errorf(oauth.InvalidRequest, "url: %w", err)
	case len(target.String()) > maxURL:
		err = oauth.Errorf(oauth.InvalidRequest, "url is longer than the limit of %d KiB", maxURL>>10)
	case slices.Contains([]string{issuerapi.ProofURL, issuerapi.OwnProofURL, issuerapi.OwnAttestationProofURL}, target.String()):
		// With such a proof a pod could pass the agent's key off as one that it holds itself.
		err = oauth.Errorf(oauth.InvalidRequest, "url: proofs for Lanyard's issuer are not signed on request")
	case r.AccessToken != "" && (len(r.AccessToken) > jwt.MaxSize || !token68.MatchString(r.AccessToken)):
		err = oauth.Errorf(oauth.InvalidRequest, "access_token must be the token alone, within the limit of %d KiB", jwt.MaxSize>>10)
	case len(r.Nonce) > maxNonce || !validNonce.MatchString(r.Nonce):
		err = oauth.Errorf(oauth.InvalidRequest, "nonce must be the value of a %s header, within the limit of %d bytes", dpop.NonceHeader, maxNonce)
	}
	return r, target, err
}

// sign makes a DPoP proof for the pod.
func (p *pod) sign(c client, r dpop.Request) (string, error) {
	return p.signAs(c, func(key *jwt.Signer) (string, error) { return dpop.Sign(key, r, time.Now()) })
}

// signAs lends the pod's key to sign, unless the pod has been refused since c was chosen.
func (p *pod) signAs(c client, sign func(*jwt.Signer) (string, error)) (string, error) {
	p.limits.signing <- struct{}{}
	defer func() { <-p.limits.signing }()
	current, err := p.knownClient(c.Name)
	if err != nil {
		return "", err
	}
	if current.key != c.key {
		return "", errSuperseded
	}
	proof, err := sign(c.key.signer)
	if err != nil {
		return "", oauth.Errorf(oauth.InvalidRequest, "cannot make that proof: %w", err)
	}
	return proof, nil
}
