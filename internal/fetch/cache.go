package fetch

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

const (
	// An answer is fresh for as long as Cache-Control or a bundle's refresh hint says, within these bounds. The
	// lower keeps requests to us from becoming requests to the URL; the upper bounds how long a withdrawn key lives.
	minLifetime     = time.Second
	defaultLifetime = 5 * time.Minute
	maxLifetime     = time.Hour
	// maxStale is how long past their lifetime keys and metadata serve while their URL is unavailable.
	maxStale = time.Hour
	// retryAfter is how long a failure to get keys or metadata stands before the next try.
	retryAfter = 2 * time.Second
	// refetchEvery spaces the fetches of one URL that unknown key IDs cause.
	refetchEvery = 10 * time.Second
)

var errBusy = fmt.Errorf("%w: too many fetches at once", ErrUnavailable)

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

// entry is what is known of one URL.
type entry struct {
	key cacheKey
	// content is the last good answer, or nil if there was none or the URL has since refused.
	content *content
	fetched time.Time
	// err is the outcome of the last fetch, which ended at tried.
	err   error
	tried time.Time
	// refetched is when an unknown key ID last caused a fetch.
	refetched time.Time
	// sequence is the highest of any bundle so far.
	sequence uint64
}

func (e *entry) size() int {
	size := len(e.key.url) + len(e.key.policy.CABundle)
	if e.content != nil {
		size += e.content.size
	}
	return size
}

// within is false for a start in the future, so a clock that steps back prolongs nothing.
func within(now, start time.Time, d time.Duration) bool {
	return !now.Before(start) && now.Sub(start) < d
}

func (e *entry) fresh(now time.Time) bool {
	return e.content != nil && within(now, e.fetched, e.content.lifetime)
}

// usable reports whether the content may stand in for an answer that cannot be had.
func (e *entry) usable(now time.Time) bool {
	return e.content != nil && e.key.kind != kindDocument && within(now, e.fetched, e.content.lifetime+maxStale)
}

// lacks reports whether kid names a key that the content does not have.
func (e *entry) lacks(kid string) bool {
	return kid != "" && (e.content == nil || !e.content.bundle.JWTKeys.Has(kid))
}

// flight is a fetch under way. Its outcome is set when done closes.
type flight struct {
	done    chan struct{}
	content *content
	err     error
}

// pool is a cache that evicts the least recently used, with the fetches that fill it.
type pool struct {
	bounds
	ctx  context.Context // ends with the Fetcher
	now  func() time.Time
	load func(context.Context, cacheKey) (*content, error)

	mu      sync.Mutex
	entries map[cacheKey]*list.Element // of *entry
	order   list.List                  // most recently used first
	bytes   int
	flights map[cacheKey]*flight
	hosts   map[string]int // flights to each
}

// get returns the content at key, from the cache if that is fresh and has kid.
func (p *pool) get(ctx context.Context, key cacheKey, kid string) (*content, error) {
	c, fl, err := p.find(key, kid)
	if fl == nil {
		return c, err
	}
	select {
	case <-fl.done:
		return fl.content, fl.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, ctx.Err())
	}
}

// find returns an outcome, or else the flight to wait for.
func (p *pool) find(key cacheKey, kid string) (*content, *flight, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil {
		return nil, nil, fmt.Errorf("%w: shutting down", ErrUnavailable)
	}
	now, e := p.now(), &entry{key: key}
	if element := p.entries[key]; element != nil {
		p.order.MoveToFront(element)
		e = element.Value.(*entry)
	}
	fl := p.flights[key]
	var err error
	switch {
	case e.fresh(now) && !e.lacks(kid):
		return e.content, nil, nil
	case fl != nil && (e.err == nil || !e.usable(now) || e.lacks(kid)):
		return nil, fl, nil
	case fl != nil: // The URL is down: only the caller that tries it again waits.
		return e.content, nil, nil
	case e.fresh(now) && within(now, e.refetched, refetchEvery):
		return e.content, nil, nil
	case e.err != nil && within(now, e.tried, retryAfter):
		err = e.err
	default:
		if fl, err = p.start(key); err == nil {
			if e.fresh(now) {
				e.refetched = now
			}
			return nil, fl, nil
		}
	}
	if e.usable(now) {
		return e.content, nil, nil
	}
	return nil, nil, err
}

// start begins a fetch that no single caller can cancel, since others may join it.
func (p *pool) start(key cacheKey) (*flight, error) {
	l, err := parseURL(key.url)
	if err != nil {
		return nil, err
	}
	if len(p.flights) >= p.maxFlights {
		return nil, fmt.Errorf("%w: the limit is %d for %s", errBusy, p.maxFlights, p.whose)
	}
	if p.hosts[l.Host] >= maxFlightsPerHost {
		return nil, fmt.Errorf("%w: the limit is %d to one host", errBusy, maxFlightsPerHost)
	}
	fl := &flight{done: make(chan struct{})}
	p.flights[key] = fl
	p.hosts[l.Host]++
	go func() {
		defer close(fl.done)
		ctx, cancel := context.WithTimeout(p.ctx, timeout)
		defer cancel()
		c, err := p.load(ctx, key)

		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.flights, key)
		if p.hosts[l.Host]--; p.hosts[l.Host] == 0 {
			delete(p.hosts, l.Host)
		}
		fl.content, fl.err = p.record(key, c, err)
	}()
	return fl, nil
}

// record files the outcome of a fetch, and returns what its callers get.
func (p *pool) record(key cacheKey, c *content, err error) (*content, error) {
	now, e := p.now(), p.remove(key)
	if err != nil && key.kind == kindDocument { // CIMD 4.4
		return nil, err
	}
	if err == nil && c.bundle.Sequence != 0 && c.bundle.Sequence < e.sequence { // SPIFFE Federation 4.2
		err = fmt.Errorf("%w: it serves an older bundle than it did before", ErrUnavailable)
	}
	e.err, e.tried = err, now
	switch {
	case err == nil:
		c.lifetime = min(max(c.lifetime, minLifetime), maxLifetime)
		e.content, e.fetched, e.sequence = c, now, max(e.sequence, c.bundle.Sequence)
	case !errors.Is(err, ErrUnavailable) || !e.usable(now):
		e.content = nil
	}
	p.entries[key] = p.order.PushFront(e)
	p.bytes += e.size()
	for len(p.entries) > p.maxEntries || p.bytes > p.maxBytes {
		p.remove(p.order.Back().Value.(*entry).key)
	}
	if e.content == nil {
		return nil, err
	}
	return e.content, nil
}

// remove takes an entry out of the cache, or returns a new one.
func (p *pool) remove(key cacheKey) *entry {
	element := p.entries[key]
	if element == nil {
		return &entry{key: key}
	}
	e := p.order.Remove(element).(*entry)
	delete(p.entries, key)
	p.bytes -= e.size()
	return e
}
