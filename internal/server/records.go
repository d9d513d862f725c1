package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// Prefixes of the opaque tokens, by which people and secret scanners can know them.
const (
	opaquePrefix  = "lya_"
	refreshPrefix = "lyr_"
)

// Prefixes of the store's keys. A token is kept under its hash, so the store holds nothing that can be presented.
const (
	keyToken   = "token/"
	keyRevoked = "revoked/"
	keyClient  = "client/"
	keyCutoff  = "cutoff/"
)

const (
	recordVersion = 1
	// maxRecord makes a share's count of records a bound on its bytes.
	maxRecord = 32 << 10
)

// unlimited is the share of cutoffs, which must be written however full the store is, and have a bound of their own.
const unlimited = ""

var (
	// ErrUnknownToken does not tell a token that never was from one that has expired or been lost.
	ErrUnknownToken = errors.New("it is unknown or has expired")
	// ErrRecordTooLarge refuses a request for what it would leave in the store.
	ErrRecordTooLarge = fmt.Errorf("what the server would have to store is larger than the limit of %d KiB", maxRecord>>10)
)

// record is the envelope of everything in the store.
type record[T any] struct {
	Version int `json:"version"`
	Value   T   `json:"value"`
}

// storedToken is an opaque access token or a refresh token. For the latter, Token is what it renews, with the
// refresh token's own expiry.
type storedToken struct {
	Token *token        `json:"token"`
	Role  v1alpha1.Role `json:"role,omitempty"`
	// AttestedKey is the jkt of the attestation that a refresh token is bound to (ABCA 9.3), if there was one.
	AttestedKey string `json:"attestedKey,omitempty"`
	// Rotated marks an unbound refresh token that has been replaced, so that a second use is noticed.
	Rotated bool `json:"rotated,omitempty"`
}

// rotates reports whether a refresh token is bound to no key at all.
func (s storedToken) rotates() bool { return s.Token.Key.IsZero() && s.AttestedKey == "" }

func tokenKey(raw string) string { return keyToken + oauth.HashSecret(raw) }

func encodeRecord[T any](value T) ([]byte, error) {
	return json.Marshal(record[T]{Version: recordVersion, Value: value})
}

func decodeRecord[T any](data []byte) (T, error) {
	var r record[T]
	err := json.Unmarshal(data, &r)
	if r.Version != recordVersion {
		err = ErrFormat
	}
	if err != nil {
		return r.Value, oauth.AsError(fmt.Errorf("reading a stored record: %w", err))
	}
	return r.Value, nil
}

func putRecord[T any](c *call, share, key string, value T, expires time.Time) error {
	data, err := encodeRecord(value)
	if err != nil {
		return err
	}
	if len(data) > maxRecord {
		return oauth.Errorf(oauth.InvalidRequest, "%w", ErrRecordTooLarge)
	}
	return c.write(share, key, data, expires)
}

func (c *call) write(share, key string, data []byte, expires time.Time) error {
	if err := c.Store.Put(c.ctx, share, key, data, expires); err != nil {
		return storeError(err)
	}
	return nil
}

// readRecord takes what a Get or a Take returned. A missing record gives the error absent.
func readRecord[T any](data []byte, err, absent error) (T, error) {
	var none T
	if errors.Is(err, store.ErrNotFound) {
		return none, absent
	}
	if err != nil {
		return none, storeError(err)
	}
	return decodeRecord[T](data)
}

func (c *call) loadToken(raw string) (storedToken, error) {
	data, err := c.Store.Get(c.ctx, tokenKey(raw))
	stored, err := readRecord[storedToken](data, err, ErrUnknownToken)
	if err == nil {
		c.presented = stored.Token
	}
	return stored, err
}

// saveToken returns the opaque token that stands for stored.
func (c *call) saveToken(prefix string, stored storedToken) (string, error) {
	raw := prefix + oauth.NewSecret()
	return raw, putRecord(c, c.share(), tokenKey(raw), stored, stored.Token.Expiry.Time())
}
