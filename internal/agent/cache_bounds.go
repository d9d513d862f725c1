package agent

import (
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// evict brings the cache within its bounds, sparing the newest entry. It is called with mu held.
func (c *cache) evict(newest *entry) {
	for {
		var size int
		var id string
		var victim *entry
		now := wallClock()
		for candidateID, e := range c.entries {
			size += e.size
			if e != newest && e.flight == nil && (victim == nil || e.worthLess(victim, now)) {
				id, victim = candidateID, e
			}
		}
		if victim == nil || (len(c.entries) <= maxEntries && size <= maxCacheSize) {
			return
		}
		c.drop(id)
	}
}

func (e *entry) worthLess(other *entry, now time.Time) bool {
	if mine, theirs := e.precious(now), other.precious(now); mine != theirs {
		return theirs
	}
	return e.usedAt.Before(other.usedAt)
}

// precious entries outlast a flood of one-off exchanges: the pod's own tokens, and those that asking again may not
// bring back. After a day unused they are no longer, so that ended delegations cannot fill the cache for good.
func (e *entry) precious(now time.Time) bool {
	return now.Sub(e.usedAt) < longestKept &&
		(e.token.RefreshToken != "" || e.grant.singleUse || grantType(e.grant.form) == oauth.GrantClientCredentials)
}

// renewal is what must outlive the agent for a delegation to go on after its subject token has expired.
type renewal struct {
	Request      string `json:"request"` // grant.id
	Thumbprint   string `json:"jkt"`
	RefreshToken string `json:"refresh_token"`
}

func (c *cache) renewals() []renewal {
	c.mu.Lock()
	defer c.mu.Unlock()
	var all []renewal
	for id, e := range c.entries {
		if e.token.RefreshToken != "" {
			all = append(all, renewal{Request: id, Thumbprint: e.grant.thumbprint, RefreshToken: e.token.RefreshToken})
		}
	}
	slices.SortFunc(all, func(x, y renewal) int { return strings.Compare(x.Request, y.Request) })
	return all
}

func (c *cache) restore(renewals []renewal) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range renewals {
		c.entries[r.Request] = &entry{
			grant: grant{thumbprint: r.Thumbprint}, token: workload.Token{RefreshToken: r.RefreshToken},
			size: len(r.RefreshToken), usedAt: wallClock(),
		}
	}
}
