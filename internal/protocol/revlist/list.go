package revlist

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// Claim is the member of a token, and of an introspection response, that ParseToken reads.
const Claim = "lanyard"

// Token is what a List needs to know of a token. No List ends the zero Token.
type Token struct {
	// Handles include those of its ID and its grants.
	Handles Handles `json:"handles,omitempty"`
	Epoch   string  `json:"epoch,omitempty"`
	// Issued is in milliseconds since 1970.
	Issued int64 `json:"ms,omitempty"`
	// Covered is set if the token carries handles. One of release 0.1.0 does not, so a List ends it only for its own
	// revocation, that of a grant that it descends from, or a new epoch.
	Covered bool `json:"covered,omitempty"`
}

// ParseToken reads a verified token's jti and its member Claim, which is nil in the token of another kind of server.
func ParseToken(id string, claim json.RawMessage) (Token, error) {
	if claim == nil || string(claim) == "null" {
		return Token{}, nil
	}
	var state struct {
		Epoch   string   `json:"epoch"`
		Issued  int64    `json:"ms"`
		Grants  []string `json:"grants"`
		Handles Handles  `json:"handles"`
	}
	if err := jwt.DecodeJSON(claim, &state); err != nil {
		return Token{}, fmt.Errorf("the claim %s: %w", Claim, err)
	}
	return NewToken(id, state.Epoch, state.Issued, state.Grants, state.Handles), nil
}

// NewToken returns the Token that has this jti, and these values in its member Claim.
func NewToken(id, epoch string, issued int64, grants []string, handles Handles) Token {
	t := Token{Epoch: epoch, Issued: issued, Covered: len(handles) > 0}
	t.Handles = append(slices.Clip(handles), IDHandle(id))
	for _, grant := range grants {
		t.Handles = append(t.Handles, IDHandle(grant))
	}
	return t
}

// List is a follower's copy of one server's list. The zero List ends nothing. It is safe for concurrent use.
type List struct {
	mu      sync.RWMutex
	entries map[Handle]*Entry
	epoch   string
	through int64
	// carried are the entries that a snapshot from a replica that is behind would have dropped. They count until the
	// stream names their handles, or is as complete as the list once was, which is carriedThrough.
	carried        map[Handle]*Entry
	carriedThrough int64
}

// Apply takes in a message. It reports whether the follower was away for so long that it may have missed an entry. The
// list is then still right about every unexpired token, but no longer about an expired one that holds a stream open.
func (l *List) Apply(m Message) (missed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	missed = m.Snapshot && l.through < m.Since
	if m.Snapshot && m.Through < max(l.through, l.carriedThrough) {
		l.carryEntries()
	}
	if m.Through >= l.carriedThrough {
		l.carried = nil
	}
	if m.Snapshot || l.entries == nil {
		l.entries = map[Handle]*Entry{}
	}
	for _, handle := range m.Removed {
		delete(l.entries, handle)
	}
	for _, entry := range m.Ended {
		terms := &Entry{IssuedBy: entry.IssuedBy, Except: entry.Except}
		for _, handle := range entry.Handles {
			l.entries[handle] = terms
			delete(l.carried, handle)
		}
	}
	l.epoch = m.Epoch
	l.through = m.Through
	return missed
}

// carryEntries adds the present entries to those that are carried. The caller holds mu.
func (l *List) carryEntries() {
	if l.carried == nil {
		l.carried = map[Handle]*Entry{}
	}
	maps.Copy(l.carried, l.entries)
	l.carriedThrough = max(l.carriedThrough, l.through)
}

// Ends reports whether a token has ended. It does not look at the token's expiry.
func (l *List) Ends(t Token) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.ofLostEpoch(t) {
		return true
	}
	for _, handle := range t.Handles {
		if entry := cmp.Or(l.entries[handle], l.carried[handle]); entry != nil && !entry.spares(t) {
			return true
		}
	}
	return false
}

// OfLostEpoch reports whether a token has ended because the server has since lost its store.
func (l *List) OfLostEpoch(t Token) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.ofLostEpoch(t)
}

func (l *List) ofLostEpoch(t Token) bool {
	// A later token may be of an epoch that the list has not heard of yet.
	return l.epoch != "" && t.Epoch != "" && t.Epoch != l.epoch && t.Issued <= l.through
}

func (e *Entry) spares(t Token) bool {
	if e.IssuedBy != 0 && t.Issued > e.IssuedBy {
		return true
	}
	return slices.ContainsFunc(e.Except, func(handle Handle) bool { return slices.Contains(t.Handles, handle) })
}

// Through returns the time up to which the list is complete, by the server's clock. It is zero before any message.
func (l *List) Through() time.Time {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if l.through == 0 {
		return time.Time{}
	}
	return time.UnixMilli(l.through)
}

// Len returns how many handles have an entry.
func (l *List) Len() int {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return len(l.entries) + len(l.carried)
}
