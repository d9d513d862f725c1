package jwt

import (
	"crypto"
	"slices"
)

// NewNamedSigner signs with somebody's own key, by the first algorithm that fits it. An empty id leaves the
// thumbprint as its kid.
func NewNamedSigner(private crypto.Signer, id string) (*Signer, error) {
	key, err := NewKey(id, private.Public())
	if err != nil {
		return nil, err
	}
	s, err := NewSigner(private, Algorithms[slices.IndexFunc(Algorithms, key.fits)])
	if err == nil && id != "" {
		s.key.ID = id
	}
	return s, err
}
