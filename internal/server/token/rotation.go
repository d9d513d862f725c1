package token

import (
	"context"
	"errors"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// RotationGrace is for how long a refresh token that has been replaced still leads to its successor.
const RotationGrace = 10 * time.Second

// familyLength is how much of a refresh token its successors begin with: the prefix and 126 random bits. One record
// then stands for all the used tokens of that family, however often it rotates (RFC 9700, section 4.14.2). Only somebody
// who has held one of them can name it, and their first wrong guess at the rest revokes it.
const familyLength = len(oauth.PrefixRefreshToken) + 21

// familyKey returns the key of the record of the latest used token in a stored refresh token's family.
func familyKey(raw string) string { return keyToken + "used/" + oauth.HashSecret(raw[:familyLength]) }

// Rotate marks a refresh token as used and issues its successor, in one write. Of two requests that race with one
// token, the second gets ErrReused.
func (o Opaque) Rotate(ctx context.Context, snap *endpoint.Snapshot, quota records.Quota, raw string, next Contents) (string, error) {
	nextData, err := records.EncodeBounded(next)
	if err != nil {
		return "", err
	}
	used, unchanged, err := records.GetForUpdate[Contents](ctx, o.Store, storeKey(raw), ErrReused)
	if err != nil {
		return "", err
	}
	if used.Rotated {
		return "", ErrReused
	}
	used.Rotated = true
	used.RotatedMillis = snap.Now.UnixMilli()
	// The mark may take the record a few bytes past the limit, which is no reason to refuse.
	usedData, err := records.Encode(used)
	if err != nil {
		return "", err
	}
	successor, err := o.successor(ctx, snap, raw)
	if err != nil {
		return "", err
	}
	err = records.PutIf(ctx, o.Store, quota, unchanged,
		store.Record{Key: unchanged.Key, Value: usedData, Expires: snap.Now}, // This removes it.
		store.Record{Key: familyKey(raw), Value: usedData, Expires: used.Token.Expiry.Time()},
		store.Record{Key: storeKey(successor), Value: nextData, Expires: next.Token.Expiry.Time()})
	if errors.Is(err, store.ErrChanged) {
		return "", ErrReused
	}
	return successor, err
}

// RecentSuccessor returns the token that replaced raw, with its contents. It returns ErrReused if that was longer ago
// than RotationGrace, or if the successor has been replaced in its turn.
func (o Opaque) RecentSuccessor(ctx context.Context, snap *endpoint.Snapshot, raw string) (string, Contents, error) {
	used, err := o.openStored(ctx, raw)
	if err != nil {
		return "", Contents{}, err
	}
	// The rotation may be dated after this request, which was slower or came to another replica.
	if snap.Now.Sub(time.UnixMilli(used.RotatedMillis)).Abs() > RotationGrace {
		return "", Contents{}, ErrReused
	}
	successor, err := o.successor(ctx, snap, raw)
	if err != nil {
		return "", Contents{}, err
	}
	next, err := records.Get[Contents](ctx, o.Store, storeKey(successor), ErrReused)
	if err != nil {
		return "", Contents{}, err
	}
	if next.Rotated {
		return "", Contents{}, ErrReused
	}
	return successor, next, nil
}

// successor derives the token that replaces raw, so that it can be given twice without being stored.
func (o Opaque) successor(ctx context.Context, snap *endpoint.Snapshot, raw string) (string, error) {
	secret, err := o.Signing.Secret(ctx, snap)
	if err != nil {
		return "", err
	}
	derived := oauth.PrefixRefreshToken + sealedEncoding.EncodeToString(secret.Derive("refresh token successors").MAC([]byte(raw)))
	return raw[:familyLength] + derived[familyLength:], nil
}
