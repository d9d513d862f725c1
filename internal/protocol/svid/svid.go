// Package svid checks SPIFFE identities: patterns of IDs, bundles, JWT-SVIDs and X.509-SVIDs.
package svid

import (
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/spiffe/go-spiffe/v2/bundle/spiffebundle"
	"github.com/spiffe/go-spiffe/v2/bundle/x509bundle"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// Causes of a refusal, beside those of package jwt.
var (
	ErrID          = errors.New("not a SPIFFE ID")
	ErrOutside     = errors.New("the SPIFFE ID is outside what the client's metadata allows")
	ErrBundle      = errors.New("not a usable SPIFFE bundle")
	ErrCertificate = errors.New("the client certificate is not a valid X.509-SVID")
	ErrNoIssuer    = errors.New("the JWT has no iss; for a JWT-SVID, SPIRE's jwt_issuer sets one")
)

// Pattern matches one SPIFFE ID, or with a final "/*" all those below one (SPIFFE client authentication,
// "Client Registration Metadata"). The zero value matches none.
type Pattern struct {
	id       spiffeid.ID
	wildcard bool
}

// ParsePattern reads a spiffe_id.
func ParsePattern(text string) (Pattern, error) {
	text, wildcard := strings.CutSuffix(text, "/*")
	id, err := spiffeid.FromString(text)
	if err != nil {
		return Pattern{}, fmt.Errorf("%w: %w", ErrID, err)
	}
	return Pattern{id: id, wildcard: wildcard}, nil
}

// TrustDomain returns the name of the pattern's trust domain.
func (p Pattern) TrustDomain() string { return p.id.TrustDomain().Name() }

// Check compares octets: nothing is folded or decoded (CIA 6.1.1).
func (p Pattern) Check(subject string) error {
	if _, err := spiffeid.FromString(subject); err != nil {
		return fmt.Errorf("%w: %w", ErrID, err)
	}
	if p.id.IsZero() || (p.wildcard && !strings.HasPrefix(subject, p.id.String()+"/")) || (!p.wildcard && subject != p.id.String()) {
		return ErrOutside
	}
	return nil
}

// Bundle holds the authorities of one trust domain.
type Bundle struct {
	JWTKeys jwt.KeySet
	Roots   []*x509.Certificate
	// RefreshHint is how soon to fetch it again, or zero.
	RefreshHint time.Duration
	// Sequence rises with each change, or is zero.
	Sequence uint64
}

// ParseBundle reads what a bundle endpoint serves. A bundle does not name its trust domain: its endpoint does.
func ParseBundle(data []byte) (Bundle, error) {
	var document struct {
		Keys        []json.RawMessage `json:"keys"`
		RefreshHint int64             `json:"spiffe_refresh_hint"`
		Sequence    uint64            `json:"spiffe_sequence"`
	}
	if err := jwt.DecodeJSON(data, &document); err != nil {
		return Bundle{}, fmt.Errorf("%w: %w", ErrBundle, err)
	}
	if document.Keys == nil {
		return Bundle{}, fmt.Errorf("%w: it has no member keys", ErrBundle)
	}
	if len(document.Keys) > jwt.MaxKeys {
		return Bundle{}, fmt.Errorf("%w: more than the limit of %d keys", ErrBundle, jwt.MaxKeys)
	}
	b := Bundle{RefreshHint: time.Duration(min(max(document.RefreshHint, 0), math.MaxInt32)) * time.Second, Sequence: document.Sequence}
	// An entry of an unknown type or use is ignored (Trust Domain and Bundle, section 4.1.3). go-spiffe would refuse
	// the whole bundle, so it gets one entry at a time.
	for _, entry := range document.Keys {
		parsed, err := spiffebundle.Parse(spiffeid.TrustDomain{}, fmt.Appendf(nil, `{"keys":[%s]}`, entry))
		if err != nil {
			continue
		}
		b.Roots = append(b.Roots, parsed.X509Authorities()...)
		for id, public := range parsed.JWTAuthorities() {
			if key, err := jwt.NewKey(id, public); err == nil {
				b.JWTKeys = append(b.JWTKeys, key)
			}
		}
	}
	return b, nil
}

// jwtAlgorithms are those that a JWT-SVID may have (JWT-SVID, section 2.1).
var jwtAlgorithms = []jwt.Algorithm{jwt.ES256, jwt.ES384, jwt.ES512, jwt.RS256, jwt.RS384, jwt.RS512, jwt.PS256, jwt.PS384, jwt.PS512}

// VerifyJWT checks a JWT-SVID (JWT-SVID, sections 2 to 4) against a bundle and a pattern of the bundle's trust
// domain. The caller checks the audience.
func VerifyJWT(token *jwt.Token, b Bundle, allowed Pattern, now time.Time) (jwt.Registered, error) {
	var claims jwt.Registered
	if token.Header.Type != "" && !token.HasType("JWT") && !token.HasType("JOSE") {
		return claims, fmt.Errorf("%w: a JWT-SVID has JWT, JOSE or none", jwt.ErrType)
	}
	if err := token.Verify(b.JWTKeys, jwtAlgorithms...); err != nil {
		return claims, err
	}
	if err := token.Claims(&claims); err != nil {
		return claims, err
	}
	if err := claims.Require("sub", "aud"); err != nil {
		return claims, err
	}
	if err := claims.CheckTimes(now); err != nil {
		return claims, err
	}
	return claims, allowed.Check(claims.Subject)
}

// UnverifiedID returns the SPIFFE ID in the leaf of a chain, or "" if there is none.
func UnverifiedID(chain []*x509.Certificate) string {
	if len(chain) == 0 {
		return ""
	}
	id, err := x509svid.IDFromCert(chain[0])
	if err != nil {
		return ""
	}
	return id.String()
}

// VerifyX509 checks a TLS client's chain against a bundle and a pattern of the bundle's trust domain, and returns
// its SPIFFE ID (X509-SVID, section 5).
func VerifyX509(chain []*x509.Certificate, b Bundle, allowed Pattern, now time.Time) (string, error) {
	if len(chain) == 0 {
		return "", fmt.Errorf("%w: there is none; use the endpoint in mtls_endpoint_aliases", ErrCertificate)
	}
	id, _, err := x509svid.Verify(chain, x509bundle.FromX509Authorities(allowed.id.TrustDomain(), b.Roots), x509svid.WithTime(now))
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrCertificate, err)
	}
	if id.Path() == "" { // section 5.2
		return "", fmt.Errorf("%w: its SPIFFE ID has no path", ErrCertificate)
	}
	if chain[0].KeyUsage&x509.KeyUsageDigitalSignature == 0 {
		return "", fmt.Errorf("%w: it lacks the digitalSignature key usage", ErrCertificate)
	}
	return id.String(), allowed.Check(id.String())
}
