package resourceserver

import (
	"context"
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// Attester is somebody who vouches for clients' instances, as in OAuth 2.0 Attestation-Based Client Authentication.
// Set one of KeysURL, TrustAnchors and Secret.
type Attester struct {
	// KeysURL is the https URL of its JWK set. A ClientAttester's is <identityURL>/attesters/<name>/jwks.json.
	KeysURL string
	// TrustAnchors are those of the chain in x5c, whose first certificate must have the one of DNSName, URI and
	// SubjectDN that is set.
	TrustAnchors            *x509.CertPool
	DNSName, URI, SubjectDN string
	// Secret is the key of its MACs, of at least 32 bytes.
	Secret []byte
	// MaxAge, unless it is zero, is how old an attestation may be.
	MaxAge time.Duration
}

func (a Attester) trusted(s *server) (verifier.Attester, error) {
	trusted := verifier.Attester{Trust: attestation.Attester{
		KeysURL: a.KeysURL, Roots: a.TrustAnchors, Leaf: certbound.Name{DNS: a.DNSName, URI: a.URI, SubjectDN: a.SubjectDN}, MaxAge: a.MaxAge,
	}}
	switch {
	case !exactlyOne(a.KeysURL != "", a.TrustAnchors != nil, a.Secret != nil):
		return trusted, errors.New("set one of KeysURL, TrustAnchors and Secret")
	case a.MaxAge < 0:
		return trusted, errors.New("MaxAge must be positive")
	case a.TrustAnchors != nil && !trusted.Trust.Leaf.Valid():
		return trusted, errors.New("with TrustAnchors, set one of DNSName, URI and SubjectDN")
	case a.Secret != nil && len(a.Secret) < 32: // RFC 7518, section 3.2
		return trusted, errors.New("the Secret must have at least 32 bytes")
	case a.Secret != nil:
		secret := slices.Clone(a.Secret)
		trusted.Trust.Secret = func() ([]byte, error) { return secret, nil }
	case a.KeysURL != "":
		if l, err := uri.Parse(a.KeysURL); err != nil || l.Scheme != "https" {
			return trusted, errors.New("KeysURL must be an https URL")
		}
		trusted.Keys = func(ctx context.Context, kid string) (jwt.KeySet, error) { return s.keysAt(ctx, a.KeysURL, kid) }
	}
	return trusted, nil
}

func exactlyOne(set ...bool) bool {
	return len(slices.DeleteFunc(set, func(is bool) bool { return !is })) == 1
}
