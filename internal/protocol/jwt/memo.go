package jwt

import (
	"crypto/sha256"
	"sync"
)

// memoSize is the number of signatures in each of the memo's two generations. Together they take about 5 MiB when full.
const memoSize = 1 << 15

// verified remembers that a key made a token's signature. That is all, and it never stops being true: whether the key
// is trusted and the claims hold is asked each time, so nothing has to be taken out of it.
var verified memo

type memo struct {
	mu            sync.Mutex
	recent, older map[[sha256.Size]byte]struct{}
}

func memoKey(point []byte, raw string) [sha256.Size]byte {
	return sha256.Sum256(append(append(make([]byte, 0, usualSize), point...), raw...))
}

func (m *memo) has(key [sha256.Size]byte) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, recent := m.recent[key]
	_, older := m.older[key]
	return recent || older
}

func (m *memo) add(key [sha256.Size]byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.recent == nil || len(m.recent) == memoSize {
		m.recent, m.older = map[[sha256.Size]byte]struct{}{}, m.recent
	}
	m.recent[key] = struct{}{}
}

// Reusable marks a token that is presented many times, such as an attestation, so that its signature is worked out once.
func (t *Token) Reusable() *Token {
	t.reusable = true
	return t
}
