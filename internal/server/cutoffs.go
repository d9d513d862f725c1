package server

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const (
	// longestLife is the most that the CRDs allow for renewableFor, and so for anything that the server issues.
	longestLife = 720 * time.Hour
	// saveRetry is how soon cutoffs that could not be stored are tried again.
	saveRetry = 5 * time.Second
)

// cutoffs remembers when each InstanceRevocation took hold, so that lifting one revives no token. Nothing is issued
// while it holds, so one moment divides the old tokens from the new.
type cutoffs struct {
	Config

	mu       sync.RWMutex
	byTarget map[string]map[resolve.Revocation]time.Time
	unsaved  map[resolve.Revocation]time.Time
}

type storedCutoff struct {
	resolve.Revocation
	At time.Time `json:"at"`
}

func followRevocations(ctx context.Context, config Config) (*cutoffs, error) {
	c := &cutoffs{Config: config, byTarget: map[string]map[resolve.Revocation]time.Time{}, unsaved: map[resolve.Revocation]time.Time{}}
	records, err := c.Store.List(ctx, keyCutoff)
	if err != nil {
		return nil, fmt.Errorf("reading past revocations: %w", err)
	}
	for _, data := range records {
		stored, err := decodeRecord[storedCutoff](data)
		if err != nil {
			return nil, fmt.Errorf("reading past revocations: %w", err)
		}
		c.set(stored.Revocation, stored.At)
	}
	noted := make(chan struct{}, 1)
	note := func(r resolve.Revocation) {
		c.Audit.InfoContext(ctx, "revoked", "namespace", r.Namespace, "target", r.Target, "iss", r.Issuer)
		c.mu.Lock()
		c.unsaved[r] = c.set(r, c.Now())
		c.mu.Unlock()
		select {
		case noted <- struct{}{}:
		default:
		}
	}
	c.Catalog.Subscribe(func(changed []resolve.Ref) {
		for _, ref := range changed {
			if ref.Kind != v1alpha1.KindInstanceRevocation || ctx.Err() != nil {
				continue
			}
			if r := c.Catalog.Revocation(ref.Namespace, ref.Name); r != nil {
				note(*r)
			}
		}
	})
	for _, r := range c.Catalog.Revocations() {
		note(r)
	}
	go c.keep(ctx, noted)
	return c, nil
}

// set needs mu, and returns the cutoff in effect.
func (c *cutoffs) set(r resolve.Revocation, at time.Time) time.Time {
	if c.byTarget[r.Target] == nil {
		c.byTarget[r.Target] = map[resolve.Revocation]time.Time{}
	}
	if at.After(c.byTarget[r.Target][r]) {
		c.byTarget[r.Target][r] = at
	}
	return c.byTarget[r.Target][r]
}

// ended reports whether a revocation took hold after something that names the party was issued.
func (c *cutoffs) ended(clientNamespace string, party resolve.Party, issued time.Time) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if len(c.byTarget) == 0 {
		return false
	}
	reach := c.Catalog.Reach(clientNamespace, party)
	for _, target := range reach.Targets {
		for r, at := range c.byTarget[target] {
			if !issued.After(at) && reach.Includes(r) {
				return true
			}
		}
	}
	return false
}

// keep writes cutoffs away from the watch, which a slow store must not hold up, and forgets those that no token predates.
func (c *cutoffs) keep(ctx context.Context, noted <-chan struct{}) {
	retry, sweep := time.NewTicker(saveRetry), time.NewTicker(time.Hour)
	defer retry.Stop()
	defer sweep.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-noted:
		case <-retry.C:
		case <-sweep.C:
			c.sweep()
		}
		if err := c.save(ctx); err != nil && ctx.Err() == nil {
			c.Log.ErrorContext(ctx, "a revocation could not be stored, and will be tried again", "error", err)
		}
	}
}

func (c *cutoffs) save(ctx context.Context) error {
	c.mu.RLock()
	pending := maps.Clone(c.unsaved)
	c.mu.RUnlock()
	for r, at := range pending {
		data, err := encodeRecord(storedCutoff{r, at})
		if err != nil {
			return err
		}
		key := keyCutoff + oauth.HashSecret(r.Namespace+"\x00"+r.Issuer+"\x00"+r.Target)
		if err := c.Store.Put(ctx, unlimited, key, data, at.Add(longestLife)); err != nil {
			return err
		}
		c.mu.Lock()
		if c.unsaved[r].Equal(at) {
			delete(c.unsaved, r)
		}
		c.mu.Unlock()
	}
	return nil
}

func (c *cutoffs) sweep() {
	oldest := c.Now().Add(-longestLife)
	c.mu.Lock()
	defer c.mu.Unlock()
	for target, revocations := range c.byTarget {
		if maps.DeleteFunc(revocations, func(_ resolve.Revocation, at time.Time) bool { return at.Before(oldest) }); len(revocations) == 0 {
			delete(c.byTarget, target)
		}
	}
}
