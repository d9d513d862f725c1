// Package keysource finds keys: those that the server signs with, and those that it verifies others' signatures with.
package keysource

import (
	"context"
	"crypto/x509"
	"errors"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
)

// Secrets reads one key of a Secret that a secretRef names.
type Secrets func(name, key string) ([]byte, error)

// Signing finds the server's private keys.
type Signing struct{ source *keys.Source }

// NewSigning returns a Signing for the keyring that load reads.
func NewSigning(load keys.Loader) Signing { return Signing{source: keys.NewSource(load)} }

// At returns the key that signs at the given time.
func (s Signing) At(ctx context.Context, snap *endpoint.Snapshot, at time.Time) (*jwt.Signer, error) {
	signer, err := s.source.Signer(ctx, snap.Server.Ref.KeySecret(), snap.View.Published(snap.Server.Ref), at)
	if err != nil {
		return nil, oauth.Hidden(oauth.TemporarilyUnavailable, "the server has no signing key yet", err)
	}
	return signer, nil
}

// OIDC returns the key that signs ordinary OIDC tokens now.
func (s Signing) OIDC(ctx context.Context, snap *endpoint.Snapshot) (*jwt.Signer, error) {
	ring := snap.Server.Ref.OIDCKeys()
	signer, err := s.source.Signer(ctx, ring.KeySecret(), snap.View.Published(ring), snap.Now)
	if err != nil {
		return nil, oauth.Hidden(oauth.TemporarilyUnavailable, "the server has no key for OIDC tokens yet", err)
	}
	return signer, nil
}

// Secret returns the secret that the server's replicas share. It lasts through rotations, and is replaced together with
// compromised keys. Derive a secret from it for each purpose.
func (s Signing) Secret(ctx context.Context, snap *endpoint.Snapshot) (keys.Secret, error) {
	secret, err := s.source.Secret(ctx, snap.Server.Ref.KeySecret(), snap.View.Published(snap.Server.Ref))
	return secret, noSecret(err)
}

// SecretAdded returns when the server was upgraded from release 0.1.0, which has no secret, or zero if it was not.
func (s Signing) SecretAdded(ctx context.Context, snap *endpoint.Snapshot) (time.Time, error) {
	added, err := s.source.SecretAdded(ctx, snap.Server.Ref.KeySecret(), snap.View.Published(snap.Server.Ref))
	return added, noSecret(err)
}

func noSecret(err error) error {
	if err == nil {
		return nil
	}
	return oauth.Hidden(oauth.TemporarilyUnavailable, "the server's keyring has no secret yet", err)
}

// Published returns the public keys in the status of one of Lanyard's own objects. whose names it in a refusal.
func Published(snap *endpoint.Snapshot, ref resolve.Ref, whose string) (jwt.KeySet, error) {
	published := snap.View.Published(ref)
	if len(published) == 0 {
		return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "the keys of %s are not published yet", whose)
	}
	return published, nil
}

// Public finds other parties' public keys.
type Public struct {
	Fetcher *fetch.Fetcher
	// fetched, during Verify, is where Find notes that it has used the Fetcher.
	fetched *bool
	// again is set for Verify's second try.
	again bool
}

// Verify runs check, which must find its keys with the Public that it is given and change nothing. If those keys were
// fetched and did not make the credential, it runs check once more with keys that are fetched again, at the limited rate of
// an unknown kid. So a rotation is followed at once even where no kid shows it, as with a certificate.
func Verify[T any](p Public, check func(Public) (T, error)) (T, error) {
	p.fetched = new(false)
	result, err := check(p)
	if !*p.fetched || !lacksKey(err) {
		return result, err
	}
	p.again = true
	return check(p)
}

// lacksKey reports whether a refusal could be due to keys that are out of date.
func lacksKey(err error) bool {
	_, unknownAuthority := errors.AsType[x509.UnknownAuthorityError](err)
	return unknownAuthority || errors.Is(err, certbound.ErrKey) || errors.Is(err, jwt.ErrUnknownKey) || errors.Is(err, jwt.ErrSignature)
}

// Find returns a party's keys, which should include kid. If they cannot be had, the refusal has the given code unless
// it is worth trying again. whose names the party in it.
func (p Public) Find(ctx context.Context, snap *endpoint.Snapshot, source resolve.Keys, kid string, code oauth.Code, whose string) (svid.Bundle, error) {
	switch {
	case source.Inline != nil:
		return svid.Bundle{JWTKeys: source.Inline}, nil
	case source.Remote.URL == "":
		published, err := Published(snap, source.Published, whose)
		return svid.Bundle{JWTKeys: published}, err
	}
	if p.fetched != nil {
		*p.fetched = true
	}
	var bundle svid.Bundle
	var err error
	if p.again {
		bundle, err = p.Fetcher.KeysAgain(ctx, source.Remote)
	} else {
		bundle, err = p.Fetcher.Keys(ctx, source.Remote, kid)
	}
	if err != nil {
		return bundle, fetch.Refusal(code, "the keys of "+whose, source.Remote.Policy, err)
	}
	return bundle, nil
}
