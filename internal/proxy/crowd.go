package proxy

import (
	"net"
	"sync"
	"sync/atomic"
)

// crowd is the connections or the requests that share a limit. At the limit a stranger among them gives way. A pool
// for strangers alone would not do: they could fill it, and so fail the health checks on a public path.
type crowd[K comparable] struct {
	mu       sync.Mutex
	guests   map[K]*guest
	arrivals uint64
}

type guest struct {
	peer    string
	arrival uint64
	// trusted counts its open requests that are not a stranger's.
	trusted atomic.Int32
	// evict must not block. makeRoom never calls it once leave has returned.
	evict func()
}

// enter returns the guest, and how many there now are.
func (c *crowd[K]) enter(key K, address string, evict func()) (*guest, int) {
	peer, _, _ := net.SplitHostPort(address)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.guests == nil {
		c.guests = map[K]*guest{}
	}
	c.arrivals++
	g := &guest{peer: peer, arrival: c.arrivals, evict: evict}
	c.guests[key] = g
	return g, len(c.guests)
}

func (c *crowd[K]) leave(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.guests, key)
}

// makeRoom evicts the oldest stranger of the address that has the most, and reports whether there was one.
func (c *crowd[K]) makeRoom() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	strangers := map[string]int{}
	for _, g := range c.guests {
		if g.trusted.Load() == 0 {
			strangers[g.peer]++
		}
	}
	var victim *guest
	var victimKey K
	most := 0
	for key, g := range c.guests {
		if n := strangers[g.peer]; g.trusted.Load() == 0 && (victim == nil || n > most || (n == most && g.arrival < victim.arrival)) {
			victim, victimKey, most = g, key, n
		}
	}
	if victim == nil {
		return false
	}
	delete(c.guests, victimKey)
	victim.evict()
	return true
}
