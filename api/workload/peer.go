package workload

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/cache"
)

const (
	maxPeers = 1024
	// metadataLife is how long a resource's metadata is believed, and metadataRetry how long its absence through a fault.
	metadataLife    = 30 * time.Second
	metadataRetry   = 5 * time.Second
	metadataTimeout = 2 * time.Second
	maxMetadata     = 64 << 10
	// After a failed handshake, mutual TLS rests for a time that doubles from firstRest to longestRest.
	firstRest   = time.Second
	longestRest = time.Minute
)

// abilities is what a resource's metadata says of the end that served it.
type abilities struct {
	MutualTLS bool `json:"lanyard_mutual_tls"`
	Proxy     bool `json:"lanyard_proxy"`
	Always    bool `json:"lanyard_always_mutual_tls"`
}

// peer is what a Transport has learned about the servers of one resource at one origin.
type peer struct {
	// inClear is the metadata as anybody on the path may have written it, and verified as a serving pod has.
	inClear, verified cache.Loader[abilities]
	// pinned is set once a call by mutual TLS has borne out that every replica serves it.
	pinned atomic.Bool

	mu        sync.Mutex // covers the fields below
	restUntil time.Time
	rest      time.Duration
}

type peerKey struct{ origin, resource string }

// peers holds the peer of each resource in use. Forgetting one costs a request or a handshake.
type peers struct {
	mu    sync.Mutex // is held while a peer is added
	byKey *cache.LRU[peerKey, *peer]
}

func newPeers() *peers {
	return &peers{byKey: cache.NewLRU[peerKey](cache.Options[*peer]{MaxEntries: maxPeers})}
}

func (p *peers) of(to *route) *peer {
	key := peerKey{origin: to.Origin, resource: to.Resource}
	if known, found := p.byKey.Get(key); found {
		return known
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	known, found := p.byKey.Get(key)
	if !found {
		known = &peer{}
		p.byKey.Add(key, known, 0)
	}
	return known
}

// pin notes that a call to an http resource has gone by mutual TLS. Only an injected proxy is held to that: behind any
// other end there may be replicas of an earlier release, which know no TLS.
func (p *peer) pin() {
	if !p.pinned.Load() && p.inClear.State().Value.Always {
		p.pinned.Store(true)
	}
}

// resting reports whether a recent handshake has failed.
func (p *peer) resting() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.rest > 0 && time.Now().Before(p.restUntil)
}

// noteFailure has mutual TLS rest. The calls that fail together count once, and the rest shrinks again once no handshake
// has failed for as long as it lasted.
func (p *peer) noteFailure() {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	switch {
	case now.Before(p.restUntil):
		return
	case now.After(p.restUntil.Add(p.rest)):
		p.rest = firstRest
	default:
		p.rest = min(2*p.rest, longestRest)
	}
	p.restUntil = now.Add(p.rest)
}

// endRest has the next call try mutual TLS again.
func (p *peer) endRest() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rest = 0
	p.restUntil = time.Time{}
}

// offersMutualTLS reports whether the metadata of an http resource says so. The first calls wait for it, so that they
// are not sent in clear. Once it has said yes it is read again only after a handshake has failed, since a handshake is
// the better witness.
func (p *peer) offersMutualTLS(ctx context.Context, via http.RoundTripper, to *route) bool {
	state := p.inClear.State()
	if state.Value.MutualTLS && state.Loaded.After(p.lastFailure()) {
		return true
	}
	// A server that could not be reached has not said no. One that cannot answer is not waited for twice.
	unheard := state.Loaded.IsZero() && (state.Err == nil || isDialError(state.Err))
	if unheard || metadataDue(state) || (state.Value.MutualTLS && state.Err == nil) {
		p.inClear.Start(state, func() (abilities, error) { return readAbilities(via, to.Origin, "", to.Path) })
	}
	if unheard {
		state, _ = p.inClear.Wait(ctx)
	}
	return state.Value.MutualTLS
}

func (p *peer) lastFailure() time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.restUntil.Add(-p.rest)
}

// isProxy reports whether a serving pod says that it has Lanyard's inbound proxy in front of the resource.
func (p *peer) isProxy(ctx context.Context, via channel, to *route) (bool, error) {
	state := p.verified.State()
	if state.Loaded.IsZero() || metadataDue(state) {
		p.verified.Start(state, func() (abilities, error) {
			_, host, _ := strings.Cut(to.Origin, "://")
			return readAbilities(via.transport, "https://"+via.address, host, to.Path)
		})
	}
	if !state.Loaded.IsZero() {
		return state.Value.Proxy, nil
	}
	state, err := p.verified.Wait(ctx)
	if err != nil {
		return false, err
	}
	return state.Value.Proxy, state.Err
}

func isDialError(err error) bool {
	failed, ok := errors.AsType[*net.OpError](err)
	return ok && failed.Op == "dial"
}

func metadataDue(state cache.State[abilities]) bool {
	return time.Since(state.Tried) > metadataLife || (state.Err != nil && time.Since(state.Tried) > metadataRetry)
}

// readAbilities gets the metadata of the resource at a path (RFC 9728, section 3.1), with no credentials. A server that
// has none has no abilities. If host is set it replaces that of the origin in the Host header.
func readAbilities(via http.RoundTripper, origin, host, path string) (abilities, error) {
	var found abilities
	timeout := metadataTimeout
	if host != "" { // The handshake may wait for the node agent.
		timeout += signTimeout
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, origin+MetadataPath+strings.TrimSuffix(path, "/"), nil)
	if err != nil {
		return found, err
	}
	request.Host = host
	response, err := via.RoundTrip(request)
	if err != nil {
		return found, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxMetadata))
	switch {
	case err != nil:
		return found, err
	case response.StatusCode == http.StatusServiceUnavailable:
		return found, fmt.Errorf("the resource's metadata: HTTP %d", response.StatusCode)
	case response.StatusCode != http.StatusOK || json.Unmarshal(body, &found) != nil:
		return abilities{}, nil
	}
	return found, nil
}
