package token

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

const (
	// keyToken begins the key of a stored token. Its hash follows, so the store holds nothing that can be presented.
	keyToken = "token/"
	// storedLength is the length of a stored token after its prefix. A sealed one is longer.
	storedLength = 43
	// upgradeTime is how long access tokens and hand-offs are still stored after an upgrade from release 0.1.0, as far as
	// the store takes them. Its node agents and server replicas refuse sealed ones, and are replaced in no fixed order.
	upgradeTime = time.Hour
)

var (
	// ErrUnknown does not tell a token that never was from one that has expired or been lost.
	ErrUnknown = errors.New("it is unknown or has expired")
	// ErrReused refuses the second use of a rotating refresh token.
	ErrReused = errors.New("it has been used before, so it and its successors are now revoked")
)

var prefixes = [...]string{Access: oauth.PrefixAccessToken, HandOff: oauth.PrefixHandOff, Refresh: oauth.PrefixRefreshToken}

// OpaqueKind returns the kind that an opaque token's prefix shows, or zero for anything else, such as a JWT.
func OpaqueKind(raw string) Kind {
	for kind, prefix := range prefixes {
		if prefix != "" && strings.HasPrefix(raw, prefix) {
			return Kind(kind)
		}
	}
	return 0
}

// Contents is what an opaque token stands for. Only a refresh token has more than Token.
type Contents struct {
	Token *Token `json:"token"`
	// Role is the one that the holder was judged in.
	Role v1alpha1.Role `json:"role,omitempty"`
	// AttestedKey is the jkt of the attestation that the token is bound to (ABCA 9.3), if there was one.
	AttestedKey string `json:"attestedKey,omitempty"`
	// AttestedInstance is the instance that this attestation named, if any (Client Instance ID, section 5.1).
	AttestedInstance attestation.SourceInstance `json:"attestedInstance,omitzero"`
	// Rotated marks a token that has been replaced, so that a second use is noticed.
	Rotated bool `json:"rotated,omitempty"`
	// RotatedMillis is when that was. Release 0.1.0 left it out.
	RotatedMillis int64 `json:"rotatedMillis,omitempty"`
}

// Rotates reports whether a refresh token is replaced at each use. One that is bound to a key is not: it is useless to
// a thief, and if it stays the same a lost response strands nobody.
func (c Contents) Rotates() bool { return c.Token.Key.IsZero() && c.AttestedKey == "" }

// Opaque makes and opens refresh tokens, opaque access tokens and opaque hand-offs. Most are sealed: they carry their
// contents, encrypted, and cost no write. The others are stored: they are random, and name a record. Nothing else
// knows which form a token has.
type Opaque struct {
	Signing keysource.Signing
	Store   store.Store
}

func storeKey(raw string) string { return keyToken + oauth.HashSecret(raw) }

// Issue returns a new token that stands for contents.
func (o Opaque) Issue(ctx context.Context, snap *endpoint.Snapshot, quota records.Quota, contents Contents) (string, error) {
	kind := contents.Token.Kind
	if kind == Refresh && contents.Rotates() { // Only a record can tell that it has been used.
		return o.issueStored(ctx, quota, contents)
	}
	upgraded, err := o.Signing.SecretAdded(ctx, snap)
	if err != nil {
		return "", err
	}
	if kind != Refresh && snap.Now.Before(upgraded.Add(upgradeTime)) {
		if raw, err := o.issueStored(ctx, quota.Upgrade(), contents); err == nil {
			return raw, nil
		}
	}
	secret, err := o.Signing.Secret(ctx, snap)
	if err != nil {
		return "", err
	}
	raw, err := seal(secret, contents)
	if errors.Is(err, errTooLongToSeal) {
		return o.issueStored(ctx, quota, contents)
	}
	return raw, err
}

func (o Opaque) issueStored(ctx context.Context, quota records.Quota, contents Contents) (string, error) {
	raw := prefixes[contents.Token.Kind] + oauth.NewSecret()
	return raw, records.Put(ctx, o.Store, quota, storeKey(raw), contents, contents.Token.Expiry.Time())
}

// Open returns what a token stands for, unless it has expired. It may have ended in another way.
func (o Opaque) Open(ctx context.Context, snap *endpoint.Snapshot, raw string) (Contents, error) {
	contents, err := o.openAnyAge(ctx, snap, raw)
	if err == nil && !snap.Now.Before(contents.Token.Expiry.Time()) {
		return Contents{}, ErrUnknown
	}
	return contents, err
}

// openAnyAge is Open, but also opens a sealed token that has expired. A stored one is gone by then.
func (o Opaque) openAnyAge(ctx context.Context, snap *endpoint.Snapshot, raw string) (contents Contents, err error) {
	kind := OpaqueKind(raw)
	if len(raw) <= len(prefixes[kind])+storedLength {
		contents, err = o.openStored(ctx, raw)
	} else {
		contents, err = o.openSealed(ctx, snap, raw)
	}
	if err != nil {
		return Contents{}, err
	}
	contents.Token.Kind = kind
	return contents, nil
}

// openStored returns the record of a stored token or, for a refresh token that has been replaced, that of its family.
func (o Opaque) openStored(ctx context.Context, raw string) (Contents, error) {
	contents, err := records.Get[Contents](ctx, o.Store, storeKey(raw), ErrUnknown)
	if errors.Is(err, ErrUnknown) && OpaqueKind(raw) == Refresh && len(raw) == len(oauth.PrefixRefreshToken)+storedLength {
		return records.Get[Contents](ctx, o.Store, familyKey(raw), ErrUnknown)
	}
	return contents, err
}

func (o Opaque) openSealed(ctx context.Context, snap *endpoint.Snapshot, raw string) (Contents, error) {
	secret, err := o.Signing.Secret(ctx, snap)
	if err != nil {
		return Contents{}, err
	}
	return unseal(secret, raw)
}
