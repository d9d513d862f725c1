package fetch

import (
	"container/list"
	"context"
	"maps"
	"sync"
	"time"
)

const maxFlightsPerHost = 32

// bounds are those of one share. Bytes are those that were fetched, with the URL and CA bundle.
type bounds struct {
	whose                            string
	maxEntries, maxBytes, maxFlights int
}

var (
	declaredBounds  = bounds{whose: "the administrator's URLs", maxEntries: 4096, maxBytes: 16 << 20, maxFlights: 128}
	foreignBounds   = bounds{whose: "all foreign clients", maxEntries: 4096, maxBytes: 16 << 20, maxFlights: 128}
	namespaceBounds = bounds{whose: "one namespace", maxEntries: 512, maxBytes: 2 << 20, maxFlights: 16}
)

// shares gives each party a pool of its own, so that its URLs take neither room nor fetches from another's.
type shares struct {
	ctx  context.Context
	now  func() time.Time
	load func(context.Context, cacheKey) (*content, error)

	mu    sync.Mutex
	pools map[shareKey]*share
}

type shareKey struct {
	namespace string
	declared  bool
}

type share struct {
	pool *pool
	used time.Time
}

func (s *shares) poolFor(p Policy) *pool {
	key, limits := shareKey{}, foreignBounds
	switch {
	case p.Namespace != "":
		key.namespace, limits = p.Namespace, namespaceBounds
	case p.Reach == Anywhere:
		key.declared, limits = true, declaredBounds
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now, found := s.now(), s.pools[key]
	if found == nil {
		// Namespaces come and go, and nothing in a pool that has been idle for so long can be served.
		maps.DeleteFunc(s.pools, func(key shareKey, old *share) bool {
			return key.namespace != "" && now.Sub(old.used) > timeout+maxLifetime+maxStale
		})
		found = &share{pool: &pool{
			bounds: limits, ctx: s.ctx, now: s.now, load: s.load,
			entries: map[cacheKey]*list.Element{}, flights: map[cacheKey]*flight{}, hosts: map[string]int{},
		}}
		s.pools[key] = found
	}
	found.used = now
	return found.pool
}
