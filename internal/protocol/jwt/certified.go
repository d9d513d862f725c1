package jwt

import (
	"crypto/x509"
	"slices"
)

// Certified returns a signer of the same key that keeps chain with it, and whose Sign puts that in x5c.
func (s *Signer) Certified(chain []*x509.Certificate) (*Signer, error) {
	if len(chain) == 0 || len(chain) > maxChain || !s.key.Is(chain[0].PublicKey) {
		return nil, ErrChain
	}
	return &Signer{private: s.private, key: s.key, chain: slices.Clone(chain)}, nil
}

// Chain returns the certificates that it was certified with, if any.
func (s *Signer) Chain() []*x509.Certificate { return slices.Clone(s.chain) }
