package instance

import (
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

// Causes of a refusal, beside those of packages jwt, svid and profile.
var (
	ErrUnknownIssuer = errors.New("iss is not in the client's instance_issuers")
	ErrClientID      = errors.New("client_id is not that of the client")
	ErrNoClientID    = errors.New("client_id is missing, and a raw JWT-SVID is not accepted here")
	ErrHasActor      = errors.New("it must not have an act claim")
	ErrBinding       = errors.New("cnf must hold exactly one of jkt and x5t#S256")
	ErrPossession    = errors.New("possession of the instance's key is not proved")
	ErrOtherID       = errors.New("the two SPIFFE IDs differ")
)

// Assertion is a presented assertion that is well formed and no more.
type Assertion struct{ token *jwt.Token }

type claims struct {
	jwt.Registered
	ClientID json.RawMessage    `json:"client_id"`
	Profiles profile.Set        `json:"sub_profile"`
	Key      oauth.Confirmation `json:"cnf"`
	Actor    json.RawMessage    `json:"act"`
}

// Locate returns the index of the descriptor that the assertion's iss names (section 8.2, step 4).
func (a *Assertion) Locate(descriptors []Descriptor) (int, error) {
	issuer, err := a.token.UnverifiedIssuer()
	if err != nil {
		return 0, refuse(oauth.InvalidGrant, err)
	}
	if issuer == "" {
		return 0, refuse(oauth.InvalidGrant, svid.ErrNoIssuer)
	}
	for i := range descriptors {
		if descriptors[i].Issuer == issuer {
			return i, nil
		}
	}
	return 0, refuse(oauth.InvalidGrant, ErrUnknownIssuer)
}

// KeyID returns the kid that the assertion claims to be signed with.
func (a *Assertion) KeyID() string { return a.token.Header.KeyID }

// Expected is what an assertion is checked against.
type Expected struct {
	Descriptor *Descriptor
	// Keys are the descriptor's. Only a SPIFFE bundle has Roots.
	Keys svid.Bundle
	// Profiles are those that the issuer may assert beyond client_instance.
	Profiles profile.Set
	ClientID string
	// Audiences are the server's issuer identifier and token endpoint URLs.
	Audiences []string
	// AsCredential is set where the assertion also authenticates the client (section 8.3).
	AsCredential bool

	// KeyThumbprint is that of the request's valid DPoP proof. If there is none, ProofError says why.
	KeyThumbprint string
	ProofError    error
	// Certificates is the TLS client's chain, which only the handshake has checked.
	Certificates []*x509.Certificate

	Now time.Time
}

// Instance is a running instance of a client that proved its key in this request. Only Verify makes one.
type Instance struct {
	claims jwt.Registered
	kinds  profile.Set
	key    oauth.Confirmation
}

// Verify takes steps 5 to 8 of section 8.2, and returns the errors of section 8.9. The caller then checks for a
// replay (step 9), and under section 8.3 recodes every failure as invalid_client.
func (a *Assertion) Verify(want Expected) (*Instance, error) {
	var c claims
	if err := a.token.Claims(&c); err != nil {
		return nil, refuse(oauth.InvalidGrant, err)
	}
	// Section 8.8: a client_id claim selects the re-minted mode, whatever the descriptor allows.
	raw := c.ClientID == nil && !want.AsCredential && want.Descriptor.BundleEndpoint != ""
	if !raw {
		if err := a.token.CheckType(Type); err != nil && c.ClientID != nil {
			return nil, refuse(oauth.InvalidRequest, err)
		}
	}
	if err := a.checkClaims(&c, raw, want); err != nil {
		return nil, refuse(oauth.InvalidGrant, err)
	}
	key, err := c.proveKey(raw, want)
	if err != nil {
		return nil, refuse(oauth.InvalidRequest, err)
	}
	return &Instance{claims: c.Registered, kinds: c.Profiles, key: key}, nil
}

func (a *Assertion) checkClaims(c *claims, raw bool, want Expected) error {
	if err := a.token.CheckHeader(want.Descriptor.Algorithms...); err != nil {
		return err
	}
	verify := a.verifyReminted
	if raw {
		verify = a.verifyRaw
	}
	if err := verify(c, want); err != nil {
		return err
	}
	if c.Issuer != want.Descriptor.Issuer {
		return ErrUnknownIssuer
	}
	if err := c.CheckAudience(want.Audiences...); err != nil {
		return err
	}
	if err := c.CheckLifetime(want.Now); err != nil {
		return err
	}
	if err := want.Descriptor.Endorses(c.Subject); err != nil {
		return fmt.Errorf("sub: %w", err)
	}
	if c.Actor != nil { // section 7.2
		return ErrHasActor
	}
	if err := c.Profiles.Check(profile.Actor); err != nil {
		return err
	}
	if err := c.Profiles.CheckWithin(want.Profiles.With(profile.ClientInstance)); err != nil {
		return err
	}
	// Sections 8.6.2 and 8.6.3: client_instance is always among them.
	if c.Profiles = c.Profiles.With(profile.ClientInstance); len(c.Profiles) > profile.MaxValues {
		return profile.ErrLimit
	}
	return nil
}

func (a *Assertion) verifyReminted(c *claims, want Expected) error {
	if err := a.token.Verify(want.Keys.JWTKeys); err != nil {
		return err
	}
	if c.ClientID == nil {
		return ErrNoClientID
	}
	if err := c.Require("iss", "sub", "aud", "exp", "iat", "jti"); err != nil {
		return err
	}
	if err := c.CheckTimes(want.Now); err != nil {
		return err
	}
	var clientID string
	if jwt.DecodeText(c.ClientID, &clientID) != nil || clientID != want.ClientID {
		return ErrClientID
	}
	return nil
}

// verifyRaw applies section 8.8.1: the descriptor's scope stands in for client_id.
func (a *Assertion) verifyRaw(_ *claims, want Expected) error {
	scope, err := want.Descriptor.Scope()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrDescriptor, err)
	}
	_, err = svid.VerifyJWT(a.token, want.Keys, scope, want.Now)
	return err
}

// proveKey returns the key that the request proved to be the instance's (sections 8.5 and 8.8.3).
func (c *claims) proveKey(raw bool, want Expected) (oauth.Confirmation, error) {
	proved := oauth.Confirmation{KeyThumbprint: want.KeyThumbprint}
	if len(want.Certificates) > 0 {
		proved.CertificateThumbprint = certbound.Thumbprint(want.Certificates[0])
	}
	if raw {
		// A DPoP key that merely comes with the JWT-SVID would make that a bearer token.
		if err := checkOwnCertificate(c.Subject, want); err != nil {
			return oauth.Confirmation{}, fmt.Errorf("%w: a raw JWT-SVID needs the X.509-SVID of its sub: %w", ErrPossession, err)
		}
		return oauth.Confirmation{CertificateThumbprint: proved.CertificateThumbprint}, nil
	}
	if err := checkBinding(c.Key); err != nil {
		return oauth.Confirmation{}, err
	}
	switch {
	case c.Key.ProvedBy(proved):
		return c.Key, nil
	case c.Key.KeyThumbprint == "":
		return oauth.Confirmation{}, fmt.Errorf("%w: the TLS client certificate is not the one in cnf", ErrPossession)
	case want.ProofError != nil:
		return oauth.Confirmation{}, fmt.Errorf("%w: DPoP proof: %w", ErrPossession, want.ProofError)
	default:
		return oauth.Confirmation{}, fmt.Errorf("%w: the DPoP proof is not made with the key in cnf", ErrPossession)
	}
}

// checkOwnCertificate checks that the TLS client certificate is an X.509-SVID of a raw JWT-SVID's subject.
func checkOwnCertificate(subject string, want Expected) error {
	if id := svid.UnverifiedID(want.Certificates); id != "" && id != subject {
		return fmt.Errorf("%w: the certificate has %.255s and the JWT-SVID %.255s", ErrOtherID, id, subject)
	}
	exactly, err := svid.ParsePattern(subject)
	if err != nil {
		return err
	}
	_, err = svid.VerifyX509(want.Certificates, want.Keys, exactly, want.Now)
	return err
}

func checkBinding(key oauth.Confirmation) error { // section 7.2
	if (key.KeyThumbprint == "") == (key.CertificateThumbprint == "") {
		return ErrBinding
	}
	return nil
}

// Issuer returns who vouched for the instance.
func (i *Instance) Issuer() string { return i.claims.Issuer }

// Subject returns the instance's identifier within its issuer.
func (i *Instance) Subject() string { return i.claims.Subject }

// Profiles returns its sub_profile, which includes client_instance.
func (i *Instance) Profiles() profile.Set { return i.kinds }

// Key returns the key that its tokens must be bound to.
func (i *Instance) Key() oauth.Confirmation { return i.key }

// Claims returns the assertion's registered claims, for the replay check of section 12.5. A raw JWT-SVID may lack jti.
func (i *Instance) Claims() jwt.Registered { return i.claims }
