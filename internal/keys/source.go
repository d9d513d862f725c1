package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

const (
	// retryAfter spaces out the loads of a ring that lags behind what is published.
	retryAfter = 250 * time.Millisecond
	// rereadAfter bounds how long a change that adds no key, such as an earlier activation, goes unseen.
	rereadAfter = time.Minute
	loadTimeout = 5 * time.Second
	// doubtWait is how long a load is waited for when there is an older key to sign with.
	doubtWait = time.Second
)

// ErrNoKey means that no stored key is among the published ones yet.
var ErrNoKey = errors.New("no signing key is published yet; the operator makes it")

// Loader returns a marshalled Ring by the name of its Secret.
type Loader func(ctx context.Context, name string) ([]byte, error)

// Source gives the roles their signing keys. What an object's status publishes tells it when to load a ring again,
// so it needs no watch on Secrets. It keeps signing with the ring that it has while loads fail.
type Source struct {
	load Loader

	mu    sync.Mutex
	rings map[string]*loaded // by Secret name
}

type loaded struct {
	mu      sync.Mutex
	ring    Ring
	err     error
	at      time.Time
	loading chan struct{} // closed when the load under way ends
}

// NewSource returns a Source that reads rings with load.
func NewSource(load Loader) *Source { return &Source{load: load, rings: map[string]*loaded{}} }

// Signer returns the key that signs now. It is always one of the published ones, so whatever it signs can be verified.
func (s *Source) Signer(ctx context.Context, name string, published jwt.KeySet, now time.Time) (*jwt.Signer, error) {
	if len(published) == 0 {
		return nil, ErrNoKey
	}
	l := s.entry(name)
	l.mu.Lock()
	signer, ok := l.ring.Signer(published, now)
	if age := time.Since(l.at); l.loading == nil && (age > rereadAfter || (age > retryAfter && l.lacks(published))) {
		l.loading = make(chan struct{})
		go s.reload(context.WithoutCancel(ctx), name, l)
	}
	// The key of a ring that lags may be long retired, and about to be withdrawn.
	doubtful := l.err == nil && l.lacks(published)
	loading := l.loading
	l.mu.Unlock()
	if ok && !doubtful {
		return signer, nil
	}
	if loading != nil {
		var patience <-chan time.Time
		if ok {
			patience = time.After(doubtWait)
		}
		select {
		case <-loading:
		case <-patience:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if signer, ok = l.ring.Signer(published, now); ok {
		return signer, nil
	}
	if l.err != nil {
		return nil, fmt.Errorf("%w: loading %s: %w", ErrNoKey, name, l.err)
	}
	return nil, ErrNoKey
}

// Forget drops the ring of an object that is gone.
func (s *Source) Forget(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.rings, name)
}

func (s *Source) entry(name string) *loaded {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.rings[name] == nil {
		s.rings[name] = &loaded{}
	}
	return s.rings[name]
}

func (s *Source) reload(ctx context.Context, name string, l *loaded) {
	ctx, cancel := context.WithTimeout(ctx, loadTimeout)
	defer cancel()
	var ring Ring
	data, err := s.load(ctx, name)
	if err == nil {
		ring, err = Parse(data)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.ring = ring
	}
	close(l.loading)
	l.err, l.at, l.loading = err, time.Now(), nil
}

func (l *loaded) lacks(published jwt.KeySet) bool {
	return slices.ContainsFunc(published, func(key jwt.Key) bool {
		return !slices.ContainsFunc(l.ring.entries, func(e entry) bool { return e.signer.Key().ID == key.ID })
	})
}
