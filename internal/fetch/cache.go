package fetch

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

const (
	// An answer is fresh for as long as Cache-Control or a bundle's refresh hint says, within these bounds. The
	// lower one keeps each request to us from causing a fetch. The upper one limits how long a withdrawn key is trusted.
	minLifetime     = time.Second
	defaultLifetime = 5 * time.Minute
	maxLifetime     = time.Hour
	// minHeaderLifetime is the least that Cache-Control can give keys and metadata. Many providers send no-cache with
	// everything, and an unknown key ID causes a fetch anyway.
	minHeaderLifetime = time.Minute
	// maxStale is how long past their lifetime keys and metadata serve while their URL is unavailable.
	maxStale = time.Hour
	// retryAfter is how long a failure to get keys or metadata is cached.
	retryAfter = 2 * time.Second
	// refetchEvery is the least time between two fetches of one URL that unknown keys cause.
	refetchEvery = 10 * time.Second
)

var errBusy = fmt.Errorf("%w: %w", ErrUnavailable, limit.Cause("too many fetches at once"))

type kind int

const (
	kindJWKS kind = iota
	kindBundle
	kindDiscovery
	kindMetadata
	kindDocument
)

type cacheKey struct {
	kind   kind
	url    string
	policy Policy
}

// content is a parsed answer. Its kind says which of the first three fields is set.
type content struct {
	bundle   svid.Bundle
	metadata oauth.Metadata
	document clientmeta.Document

	size     int
	lifetime time.Duration
}

// entry is what is known of one URL. The fields after loader are under the pool's mutex.
type entry struct {
	loader cache.Loader[*content]
	// refetched is when an unknown key last caused a fetch.
	refetched time.Time
	// bundles is what the URL has served, if that is a SPIFFE bundle.
	bundles bundleHistory
}

type state = cache.State[*content]

// within reports whether now is less than d after start. It is false for a start in the future, so a clock that steps
// back prolongs nothing.
func within(now, start time.Time, d time.Duration) bool {
	return !now.Before(start) && now.Sub(start) < d
}

// staleOr returns the cached content if that may stand in for an answer that cannot be had, and otherwise err.
func staleOr(err error, key cacheKey, s state, now time.Time) (*content, error) {
	if s.Value != nil && key.kind != kindDocument && within(now, s.Loaded, s.Value.lifetime+maxStale) {
		return s.Value, nil
	}
	return nil, err
}

// isPermanent reports whether an error is the URL's answer, which replaces the cached one, rather than an outage.
func isPermanent(err error) bool { return !errors.Is(err, ErrUnavailable) }

// pool is one party's cache, with the fetches that fill it.
type pool struct {
	bounds
	ctx     context.Context // ends with the Fetcher
	now     func() time.Time
	load    func(context.Context, cacheKey) (*content, error)
	entries *cache.LRU[cacheKey, *entry]
	used    time.Time // when it was last asked for; under the mutex of shares

	mu sync.Mutex // covers the two fields below
	// fetching holds the entries that are being fetched. A new one evicts nothing until its fetch has ended.
	fetching map[cacheKey]*entry
	hosts    map[string]int // the number of fetches from each
}

// wanted says which key a caller looks for. With the zero value, any fresh content will do.
type wanted struct {
	kid string
	// lacking is set if the caller has tried the cached keys, and the right one is not among them.
	lacking bool
}

func (w wanted) isIn(c *content) bool {
	return c != nil && !w.lacking && (w.kid == "" || c.bundle.JWTKeys.Has(w.kid))
}

// get returns the content at key, from the cache if that is fresh and has what is wanted.
func (p *pool) get(ctx context.Context, key cacheKey, want wanted) (*content, error) {
	cached, pending, err := p.find(key, want)
	if pending == nil {
		return cached, err
	}
	s, err := pending.loader.Wait(ctx)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	case s.Err != nil:
		return staleOr(s.Err, key, s, p.now())
	}
	return s.Value, nil
}

// find returns a result from the cache, or else the entry whose fetch the caller must wait for.
func (p *pool) find(key cacheKey, want wanted) (*content, *entry, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return nil, nil, fmt.Errorf("%w: shutting down", ErrUnavailable)
	}
	e, found := p.entries.Get(key)
	if !found {
		e = p.fetching[key]
	}
	if e == nil {
		e = &entry{loader: cache.Loader[*content]{Now: p.now, Permanent: isPermanent}}
	}
	s := e.loader.State()
	now := p.now()
	fresh := s.Value != nil && within(now, s.Loaded, s.Value.lifetime)
	hasKey := want.isIn(s.Value)
	var err error
	switch {
	case fresh && hasKey:
		return s.Value, nil, nil
	case s.Loading:
		// While the URL is down, only the caller that tries it again waits.
		if stale, _ := staleOr(nil, key, s, now); stale != nil && hasKey && s.Err != nil {
			return stale, nil, nil
		}
		return nil, e, nil
	case fresh && within(now, e.refetched, refetchEvery):
		return s.Value, nil, nil
	case s.Err != nil && within(now, s.Tried, retryAfter):
		err = s.Err
	default:
		if err = p.startFetch(key, e, s); err == nil {
			if fresh {
				e.refetched = now
			}
			return nil, e, nil
		}
	}
	stale, err := staleOr(err, key, s, now)
	return stale, nil, err
}

// startFetch begins a fetch if the pool's limits allow one. No caller can cancel it, since others may join it.
func (p *pool) startFetch(key cacheKey, e *entry, seen state) error {
	location, err := parseURL(key.url)
	switch {
	case err != nil:
		return err
	case len(p.fetching) >= p.maxFetches:
		return fmt.Errorf("%w: the limit is %d for %s", errBusy, p.maxFetches, p.whose)
	case p.hosts[location.Host] >= maxFetchesPerHost:
		return fmt.Errorf("%w: the limit is %d to one host", errBusy, maxFetchesPerHost)
	}
	p.fetching[key] = e
	p.hosts[location.Host]++
	e.loader.Start(seen, func() (*content, error) {
		ctx, cancel := context.WithTimeout(p.ctx, timeout)
		defer cancel()
		fetched, err := p.load(ctx, key)

		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.fetching, key)
		p.hosts[location.Host]--
		if p.hosts[location.Host] == 0 {
			delete(p.hosts, location.Host)
		}
		return fetched, p.record(key, e, fetched, err)
	})
	return nil
}

// record checks the outcome of a fetch, and puts its entry in the cache at the size that it is about to have.
func (p *pool) record(key cacheKey, e *entry, fetched *content, err error) error {
	if err != nil && key.kind == kindDocument { // CIMD 4.4
		p.entries.Remove(key)
		return err
	}
	if err == nil && key.kind == kindBundle {
		err = e.bundles.accept(fetched.bundle)
	}
	size := len(key.url) + len(key.policy.CABundle) + e.bundles.size()
	if err == nil {
		fetched.lifetime = min(max(fetched.lifetime, minLifetime), maxLifetime)
		size += fetched.size
	} else if kept := e.loader.State().Value; kept != nil && !isPermanent(err) {
		size += kept.size
	}
	p.entries.Add(key, e, size)
	return err
}
