// Package overload keeps callers from taking a process past its memory limit. It goes by the memory that is really in
// use, since what a request costs cannot be told from its size, and then hangs up on the callers that hold the most.
package overload

import (
	"cmp"
	"log/slog"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
)

// Weights only rank callers, and pace the looks at memory.
const (
	connectionWeight = 32 << 10
	requestWeight    = 16 << 10
	// headerWeight is for each byte of unfinished headers: many small ones take that much more in a map.
	headerWeight = 16
	// A caller below lightPeer is never cut off, so a limit that is merely too low does not stop all service.
	lightPeer = 1 << 20
	lookEvery = 256 << 10
)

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
	usage func() usage
	log   atomic.Pointer[slog.Logger]
	grown atomic.Int64 // weight added since the last look

	mu    sync.Mutex // covers all below
	conns map[*conn]struct{}
	shed  uint64 // the collection after which connections were last closed
}

// process is global, as the limit is.
var process = newGuard(runtimeUsage)

// LogTo says where to report the connections that are closed.
func LogTo(log *slog.Logger) { process.log.Store(log) }

func newGuard(usage func() usage) *guard { return &guard{usage: usage, conns: map[*conn]struct{}{}} }

// grow runs on the goroutine that takes the memory, so a flood cannot outrun it.
func (g *guard) grow(weight int64) {
	if g.grown.Add(weight) < lookEvery {
		return
	}
	g.grown.Store(0)
	now := g.usage()
	if !now.short() {
		return
	}
	victims := g.choose(now.collection)
	for _, c := range victims {
		_ = c.Close()
	}
	if len(victims) > 0 {
		cmp.Or(g.log.Load(), slog.Default()).Warn("memory is short: closed connections of the callers that hold the most",
			"connections", len(victims), "peer", victims[0].peer, "used_mib", now.live>>20, "limit_mib", now.limit>>20)
	}
}

// choose picks half of all weight, from the heaviest callers down. It does so once a collection, since only the next
// shows what that freed.
func (g *guard) choose(collection uint64) (victims []*conn) {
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
	all, peers, total := make([]weighed, 0, len(g.conns)), map[string]int64{}, int64(0)
	for c := range g.conns {
		weight := c.weight()
		all, total = append(all, weighed{c, weight}), total+weight
		peers[c.peer] += weight
	}
	all = slices.DeleteFunc(all, func(c weighed) bool { return peers[c.peer] < lightPeer })
	slices.SortFunc(all, func(a, b weighed) int {
		return cmp.Or(cmp.Compare(peers[b.peer], peers[a.peer]), cmp.Compare(b.weight, a.weight))
	})
	for left := total / 2; left > 0 && len(all) > 0; all = all[1:] {
		victims, left = append(victims, all[0].conn), left-all[0].weight
	}
	return victims
}
