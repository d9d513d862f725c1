// Package overload keeps callers from taking a process past its memory limit. It goes by the memory that is really in
// use, since what a request costs cannot be told from its size. When that is short, it hangs up on the callers that hold
// the most, and keeps them from taking it straight back.
package overload

import (
	"cmp"
	"log/slog"
	"maps"
	"runtime"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// lookEvery is the weight that may be added between two looks at memory.
const lookEvery = 256 << 10

// usage is the state of memory as of a garbage collection.
type usage struct{ live, limit, collection uint64 }

// short leaves a third for garbage, and for what arrives before the next collection.
func (u usage) short() bool { return u.live > u.limit/3*2 }

func runtimeUsage() usage {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}, {Name: "/gc/gomemlimit:bytes"}, {Name: "/gc/cycles/total:gc-cycles"},
	}
	metrics.Read(samples)
	value := func(i int) uint64 { return samples[i].Value.Uint64() }
	return usage{live: value(0) + value(1), limit: value(2), collection: value(3)}
}

// guard knows the connections that share one memory limit.
type guard struct {
	usage   func() usage
	log     atomic.Pointer[slog.Logger]
	reports rate.Sometimes
	grown   atomic.Int64 // weight added since the last look
	ceiling atomic.Pointer[ceiling]

	mu    sync.Mutex // covers all below
	conns map[*conn]struct{}
	peers map[string]*peer
	shed  uint64 // the collection after which the ceiling was last set
}

// peer is a caller that holds something. That includes the requests of its closed connections, until they end.
type peer struct {
	name   string
	weight atomic.Int64
}

// process is global, as the limit is.
var process = newGuard(runtimeUsage)

// followCollections catches memory that is taken with no more reading: a few bytes of HTTP/2 unpack to megabytes.
var followCollections = sync.OnceFunc(process.lookAfterCollection)

func (g *guard) lookAfterCollection() {
	runtime.AddCleanup(new(*int), func(g *guard) { // With a pointer in it, it shares its allocation with nothing.
		g.lookAfterCollection()
		g.look()
	}, g)
}

// LogTo says where to report the connections that are closed.
func LogTo(log *slog.Logger) { process.log.Store(log) }

func newGuard(usage func() usage) *guard {
	return &guard{usage: usage, reports: rate.Sometimes{Interval: time.Second}, conns: map[*conn]struct{}{}, peers: map[string]*peer{}}
}

func (g *guard) add(c *conn, name string) {
	g.mu.Lock()
	if g.peers[name] == nil {
		g.peers[name] = &peer{name: name}
	}
	c.peer, g.conns[c] = g.peers[name], struct{}{}
	held := c.peer.weight.Add(connectionWeight) // Under the lock, or the peer could be forgotten first.
	g.mu.Unlock()
	g.grew(c, connectionWeight, held)
}

func (g *guard) remove(c *conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.conns, c)
}

// forget drops a peer that still holds nothing.
func (g *guard) forget(p *peer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.peers[p.name] == p && p.weight.Load() == 0 {
		delete(g.peers, p.name)
	}
}

// grew closes a connection whose caller has passed the ceiling.
func (g *guard) grew(c *conn, change, held int64) {
	if !g.ceiling.Load().admits(held) {
		_ = c.Close()
		g.report(c.peer)
	}
	g.took(change)
}

// took looks on the goroutine that takes the memory, since any other would wait its turn behind a flood.
func (g *guard) took(weight int64) {
	if g.grown.Add(weight) >= lookEvery {
		g.look()
	}
}

func (g *guard) look() {
	g.grown.Store(0)
	now := g.usage()
	if !now.short() {
		return
	}
	victims := g.lower(now.collection)
	for _, c := range victims {
		_ = c.Close()
	}
	if len(victims) > 0 {
		g.report(victims[0].peer)
	}
}

func (g *guard) report(p *peer) {
	g.reports.Do(func() {
		now := g.usage()
		cmp.Or(g.log.Load(), slog.Default()).Warn("memory is short: closing connections of the callers that hold the most",
			"peer", p.name, "used_mib", now.live>>20, "limit_mib", now.limit>>20)
	})
}

// lower sets a ceiling that halves what callers hold, and returns the connections above it, from the heaviest caller
// down. It does so once a collection, since only the next shows what that freed.
func (g *guard) lower(collection uint64) (victims []*conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if collection <= g.shed {
		return nil
	}
	g.shed = collection

	type weighed struct {
		*conn
		weight int64
	}
	all, held := make([]weighed, 0, len(g.conns)), make(map[*peer]int64, len(g.peers))
	for c := range g.conns {
		all = append(all, weighed{c, c.weight()})
	}
	for _, p := range g.peers { // With what their closed connections still hold, or others would pay for that.
		held[p] = p.weight.Load()
	}
	most := halving(slices.Collect(maps.Values(held)))
	g.ceiling.Store(most)
	slices.SortFunc(all, func(a, b weighed) int {
		return cmp.Or(cmp.Compare(held[b.peer], held[a.peer]), cmp.Compare(b.weight, a.weight))
	})
	for _, c := range all {
		if held[c.peer] > most.weight {
			victims = append(victims, c.conn)
			held[c.peer] -= c.weight
		}
	}
	return victims
}
