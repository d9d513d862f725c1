package tokens

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

const (
	// minBytes is the room that a pod has for access tokens, and again for refresh tokens, however much the others hold.
	minBytes = 2 << 20
	// The most room for each that all pods have together, however much memory there is.
	maxNodeTokenBytes   = 512 << 20
	maxNodeRenewalBytes = 1 << 30
	// maxFetches is how many tokens one pod may be waiting for.
	maxFetches = 128
)

// Causes of a refusal for a limit.
var (
	ErrTooManyFetches = fmt.Errorf("the pod is waiting for more than the limit of %d tokens", maxFetches)
	ErrNoRoom         = errors.New("the node agent has no room to keep another delegation for this pod")
)

// Budgets are the bytes that the Caches of a node share.
type Budgets struct{ tokens, renewals *limit.Budget }

// NewBudgets returns the Budgets of a process that may use that much memory.
func NewBudgets(memory int64) Budgets {
	return Budgets{
		tokens:   limit.NewBudget(int(min(memory/8, maxNodeTokenBytes))),
		renewals: limit.NewBudget(int(min(memory/4, maxNodeRenewalBytes))),
	}
}

// Storage says where a Cache keeps what it holds.
type Storage struct {
	Budgets Budgets
	// File keeps refresh tokens across a restart. If it is empty they are kept in memory alone.
	File string
	Log  *slog.Logger
}

// Cache holds a pod's tokens, and renews those that are in use. It evicts only what can be asked for again, and refuses
// a new delegation for which there is no room. It is safe for concurrent use.
type Cache struct {
	// obtain gets a grant's token from the server, by the refresh token if there is one.
	obtain func(g grant, refreshToken string) (*authserver.Token, error)

	mu       sync.Mutex // covers the fields below, and every entry
	entries  entries
	renewals renewals
	fetches  int // how many are under way
}

func newCache(obtain func(grant, string) (*authserver.Token, error), storage Storage) *Cache {
	return &Cache{
		obtain:  obtain,
		entries: entries{share: storage.Budgets.tokens.NewShare(), byID: map[string]*entry{}},
		renewals: renewals{
			share:     storage.Budgets.renewals.NewShare(),
			file:      renewalFile{path: storage.File, log: storage.Log},
			byRequest: map[string]Renewal{},
		},
	}
}

// get returns the token for a grant. It replaces the cached one if that is refusedToken, if its origin is gone,
// or if the rules now allow more scopes than it has.
// The old one is kept until another comes, since the API may be at fault, or the news of the keys may be old.
// A token that the server has revoked counts as expired.
func (c *Cache) get(ctx context.Context, g grant, refusedToken string) (*workload.Token, error) {
	id, now := g.id(), upstream.WallClock()
	c.mu.Lock()
	e := c.entries.use(id)
	found := e != nil
	if !found {
		e = &entry{id: id, grant: g, token: workload.Token{RefreshToken: c.renewals.use(id)}}
		e.widening = newWidening(g, e.token.RefreshToken != "")
	}
	e.wanted = true
	if e.origin.revoked(g) {
		e.expiry = now
	}
	token, valid := e.current(now)
	replace := valid && (e.origin.gone(g) || e.holds(refusedToken)) && e.noteRefusal(now)
	if valid && !replace && e.widening.due(token.Scope, g.allowed, now) {
		replace = true
		e.grant.widens = true
	}
	var awaited *fetch
	if !valid || replace || (!now.Before(e.renewAt) && e.renewable()) {
		awaited = c.startFetch(e, telemetry.CauseOf(ctx))
	}
	if !found && e.fetch != nil {
		c.entries.put(e)
	}
	stale := valid && !now.Before(e.staleAt)
	if stale {
		e.staleAt = now.Add(upstream.AttemptTimeout) // While the server is silent, few requests wait for it.
	}
	c.mu.Unlock()

	if awaited == nil || (valid && !replace && !stale) {
		return token, nil
	}
	if valid {
		wait := upstream.BriefWait
		if replace {
			wait = upstream.AttemptTimeout
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, wait)
		defer cancel()
	}
	return c.await(ctx, e, awaited)
}

// holds reports whether the Cache has a token or a refresh token for the grant with this ID.
func (c *Cache) holds(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries.byID[id] != nil || c.renewals.use(id) != ""
}

// await returns the token of a fetch. If that fails or ctx ends, it returns the entry's token if that is still valid.
func (c *Cache) await(ctx context.Context, e *entry, f *fetch) (*workload.Token, error) {
	var err error
	select {
	case <-f.done:
		if f.err == nil {
			return new(f.token), nil
		}
		err = f.err
	case <-ctx.Done():
		err = upstream.Slow("the issuer or the authorization server")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if token, valid := e.current(upstream.WallClock()); valid && !e.removed {
		return token, nil
	}
	return nil, err
}

// startFetch starts a fetch, or returns the one under way. A fetch goes on if its caller leaves, so that the token for
// a hand-off is not lost. The caller holds mu.
func (c *Cache) startFetch(e *entry, cause telemetry.Cause) *fetch {
	if e.fetch != nil {
		return e.fetch
	}
	f := &fetch{done: make(chan struct{})}
	if f.err = c.checkRoomToFetch(e); f.err != nil {
		c.noteFailure(e, f.err)
		close(f.done)
		return f
	}
	c.fetches++
	e.fetch = f
	g, refreshToken := e.grant, e.token.RefreshToken
	g.cause = cause
	e.grant.widens = false
	go func() {
		defer close(f.done)
		requested := upstream.WallClock()
		token, err := c.obtainWidest(g, refreshToken)
		c.finishFetch(e, requested, token, err)
	}()
	return f
}

// checkRoomToFetch refuses a fetch that would pass a limit. A hand-off is refused now, while it can still be used again.
func (c *Cache) checkRoomToFetch(e *entry) error {
	switch {
	case c.fetches >= maxFetches:
		return oauth.Errorf(oauth.TemporarilyUnavailable, "%w", ErrTooManyFetches).WithStatus(http.StatusTooManyRequests)
	case e.renewable():
		return nil
	case !c.entries.hasRoomForHandOff():
		return noRoom("tokens for hand-offs", c.entries.allowance()/2)
	case !c.renewals.hasRoom():
		return noRoom("refresh tokens", c.renewals.allowance())
	}
	return nil
}

func noRoom(what string, allowance int) error {
	return oauth.Errorf(oauth.TemporarilyUnavailable,
		"%w: its unexpired %s fill its share of %d MiB; shorten renewableFor, or give the node agent more memory",
		ErrNoRoom, what, allowance>>20).WithStatus(http.StatusTooManyRequests)
}

// finishFetch records the result of an entry's fetch.
func (c *Cache) finishFetch(e *entry, requested time.Time, token *authserver.Token, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer func() { e.fetch = nil }() // Until then the entry cannot be evicted.
	c.fetches--
	if e.removed {
		e.fetch.err = identity.ErrChanged
		return
	}
	if err == nil {
		err = c.keepRenewal(e, token)
	}
	if err != nil {
		e.fetch.err = err
		c.noteFailure(e, err)
		return
	}
	e.fetch.token = token.Token
	e.renewAt = e.setToken(token, requested)
	e.origin.follow(e.grant)
	c.wakeAt(e, e.renewAt)
	c.entries.put(e)
}

// keepRenewal stores the refresh token that came with a token, or refuses a new delegation for which there is no room.
// The pod's own token can be asked for again, so it needs none.
func (c *Cache) keepRenewal(e *entry, token *authserver.Token) error {
	isNew := token.RefreshToken != "" && c.renewals.use(e.id) == ""
	switch {
	case e.grant.isOwn():
		return nil
	case isNew && !e.grant.singleUse && !c.renewals.hasRoom():
		return noRoom("refresh tokens", c.renewals.allowance())
	}
	renewal := Renewal{Request: e.id, Thumbprint: e.grant.thumbprint, RefreshToken: token.RefreshToken}
	if life := token.RefreshLife(); life > 0 {
		renewal.Expires = upstream.WallClock().Add(life).Unix()
	}
	c.renewals.set(renewal)
	return nil
}

// noteFailure drops a token whose renewal was refused, and tries again later for one whose renewal went unanswered.
func (c *Cache) noteFailure(e *entry, err error) {
	now := upstream.WallClock()
	// Any other refusal may be for a state of the policy that passes, and the refresh token could not be had again.
	if oauth.AsError(err).Code == oauth.InvalidGrant {
		c.renewals.set(Renewal{Request: e.id})
	}
	if upstream.Refused(err) || !now.Before(e.expiry) {
		c.entries.remove(e)
		return
	}
	pause := min(max(e.expiry.Sub(now)/8, time.Second), 15*time.Second)
	e.renewAt = now.Add(upstream.Jitter(pause/2, pause))
	c.wakeAt(e, e.renewAt)
}

// wakeAt has the entry renewed at the given time if it is wanted by then, and otherwise forgotten when it expires.
func (c *Cache) wakeAt(e *entry, at time.Time) {
	e.stopTimer()
	e.timer = time.AfterFunc(time.Until(at), func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		switch now := upstream.WallClock(); {
		case e.removed || e.fetch != nil:
		case !now.Before(e.expiry): // Its refresh token waits for the next request, which brings the form again.
			c.entries.remove(e)
		case e.wanted && e.renewable():
			c.startFetch(e, telemetry.Cause{})
		default:
			c.wakeAt(e, e.expiry)
		}
	})
}

// KeepOnly drops every token that is not bound to one of the keys with these thumbprints.
func (c *Cache) KeepOnly(thumbprints []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range c.entries.byID {
		if !slices.Contains(thumbprints, e.grant.thumbprint) {
			c.entries.remove(e)
		}
	}
	c.renewals.keepOnly(thumbprints)
}

// Restore takes on the refresh tokens that an earlier node agent stored: those in the file, and those that release
// 0.1.0 kept in the pod's record.
func (c *Cache) Restore(inRecord []Renewal) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.renewals.file.read(c.renewals.remember)
	for _, r := range inRecord {
		c.renewals.remember(r)
	}
	if len(inRecord) > 0 {
		c.renewals.file.rewrite(c.renewals.byRequest)
	}
}

// Tidy gives back the room that other pods now need, and that of expired refresh tokens. It also mends the file.
func (c *Cache) Tidy() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.entries.evict()
	c.renewals.tidy()
}

// Close forgets every token, and leaves the file for the next node agent.
func (c *Cache) Close() {
	c.mu.Lock()
	c.renewals.file.path = ""
	c.mu.Unlock()
	c.KeepOnly(nil)
}
