package server

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// saveRetry is how soon cutoffs that could not be stored are tried again.
const saveRetry = 5 * time.Second

// storedCutoff is that of everybody if it has no target.
type storedCutoff struct {
	resolve.Revocation
	At time.Time `json:"at"`
}

// key has the time in it, so that a replica that lags can neither overwrite nor delete a later cutoff.
func (s storedCutoff) key() string {
	return keyCutoff + oauth.HashSecret(fmt.Sprintf("%s\x00%s\x00%s\x00%d", s.Namespace, s.Issuer, s.Target, s.At.UnixNano()))
}

// cutoffKeys holds, by namespace, the keys of the records that this replica has read or written.
type cutoffKeys map[string]map[string]bool

func (k cutoffKeys) add(namespace, key string) {
	if k[namespace] == nil {
		k[namespace] = map[string]bool{}
	}
	k[namespace][key] = true
}

// load comes before anything else uses c.
func (c *cutoffs) load(ctx context.Context) (cutoffKeys, error) {
	records, err := c.Store.List(ctx, keyCutoff)
	if err != nil {
		return nil, fmt.Errorf("reading past revocations: %w", err)
	}
	stored := cutoffKeys{}
	for key, data := range records {
		cutoff, err := decodeRecord[storedCutoff](data)
		if err != nil {
			return nil, fmt.Errorf("reading past revocations: %w", err)
		}
		c.set(cutoff.Revocation, cutoff.At)
		stored.add(cutoff.Namespace, key)
	}
	return stored, nil
}

// keep writes cutoffs away from the watch, which a slow store must not hold up.
func (c *cutoffs) keep(ctx context.Context, stored cutoffKeys) {
	retry, sweep := time.NewTicker(saveRetry), time.NewTicker(time.Hour)
	defer retry.Stop()
	defer sweep.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.changed:
		case <-retry.C:
		case <-sweep.C:
			c.sweep()
		}
		if err := c.save(ctx, stored); err != nil && ctx.Err() == nil {
			c.Log.ErrorContext(ctx, "a revocation could not be stored, and will be tried again", "error", err)
		}
	}
}

func (c *cutoffs) save(ctx context.Context, stored cutoffKeys) error {
	c.mu.RLock()
	namespaces := slices.Collect(maps.Keys(c.unsaved))
	c.mu.RUnlock()
	for _, namespace := range namespaces {
		c.mu.Lock()
		times := maps.Clone(c.byNamespace[namespace])
		delete(c.unsaved, namespace)
		c.mu.Unlock()
		if err := c.saveNamespace(ctx, namespace, times, stored); err != nil {
			c.mu.Lock()
			c.unsaved[namespace] = true
			c.mu.Unlock()
			return err
		}
	}
	return nil
}

// saveNamespace deletes a record only after it has written those that stand for it.
func (c *cutoffs) saveNamespace(ctx context.Context, namespace string, times map[resolve.Revocation]time.Time, stored cutoffKeys) error {
	superseded := maps.Clone(stored[namespace])
	for r, at := range times {
		cutoff := storedCutoff{r, at}
		key := cutoff.key()
		if delete(superseded, key); stored[namespace][key] {
			continue
		}
		data, err := encodeRecord(cutoff)
		if err != nil {
			return err
		}
		if err := c.Store.Put(ctx, unlimited, key, data, at.Add(longestLife)); err != nil {
			return err
		}
		stored.add(namespace, key)
	}
	for key := range superseded {
		if err := c.Store.Delete(ctx, key); err != nil {
			return err
		}
		delete(stored[namespace], key)
	}
	if len(stored[namespace]) == 0 {
		delete(stored, namespace)
	}
	return nil
}
