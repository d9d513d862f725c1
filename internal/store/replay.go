package store

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
)

// markID is enough of a key's SHA-256 that nobody can aim at another's mark.
type markID [16]byte

// mark is a Mark in whole seconds since 1970. An unknown issuedAt is zero.
type mark struct {
	id                markID
	issuedAt, expires int64
}

func newMark(m Mark) (mark, error) {
	if err := m.Check(); err != nil {
		return mark{}, err
	}
	sum := sha256.Sum256([]byte(m.Key))
	out := mark{id: markID(sum[:]), expires: m.Expires.Unix()}
	if m.Expires.Nanosecond() > 0 {
		out.expires++
	}
	if !m.IssuedAt.IsZero() {
		out.issuedAt = max(m.IssuedAt.Unix(), 1)
	}
	return out, nil
}

// needsDisk reports whether a restart at now would not refuse the mark by its date alone.
func (m mark) needsDisk(now int64) bool { return m.issuedAt == 0 || m.issuedAt > now }

// horizon bounds the marks that are, or after a restart will be, no longer known. It keeps a clock that steps back
// from making them usable again.
type horizon struct {
	// InMemory is the latest issuedAt of a mark that did not go to disk.
	InMemory int64 `json:"inMemory"`
	// DroppedIssuedAt and DroppedExpires are the latest of the marks that have expired. A mark must be within both to
	// be one of them, so new marks pass as soon as a clock that ran ahead is set right.
	DroppedIssuedAt int64 `json:"droppedIssuedAt"`
	DroppedExpires  int64 `json:"droppedExpires"`
}

// slot holds the marks that are dropped in one second, with their latest dates.
type slot struct {
	ids               []markID
	issuedAt, expires int64
}

// tally counts the marks of a share, and of the pool that it is in, if any.
type tally struct {
	marks int
	pool  *int
}

func (t *tally) add(n int) {
	if t.marks += n; t.pool != nil {
		*t.pool += n
	}
}

// held is a live mark.
type held struct {
	count *tally // of its share
	slot  *slot
}

// replayCache holds the live marks of all shares.
type replayCache struct {
	limit, total int
	// floor is the last second in which an earlier process may have accepted a mark that is now lost.
	floor int64

	mu      sync.Mutex
	live    markTable
	counts  map[string]*tally // by share
	people  int               // marks in all the shares of a person
	slots   map[int64]*slot   // by the second at which they are dropped, always after swept
	swept   int64
	horizon horizon
}

func newReplayCache(opts Options, now int64, h horizon) *replayCache {
	return &replayCache{
		limit: opts.ReplayShare, total: opts.ReplayTotal, floor: max(now, h.InMemory), swept: now, horizon: h,
		counts: map[string]*tally{}, slots: map[int64]*slot{},
	}
}

func (c *replayCache) use(share string, marks []mark, now int64) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expire(now)
	for i, m := range marks {
		if _, seen := c.live.get(m.id); seen || slices.ContainsFunc(marks[:i], func(o mark) bool { return o.id == m.id }) {
			return &MarkError{Index: i, Err: ErrReplay}
		}
		dropped := m.expires <= c.horizon.DroppedExpires && m.issuedAt <= c.horizon.DroppedIssuedAt
		if dropped || m.expires <= now || (m.issuedAt != 0 && m.issuedAt <= c.floor) {
			return &MarkError{Index: i, Err: ErrTooOld}
		}
	}
	wanted := len(marks)
	if count := c.counts[share]; count != nil {
		wanted += count.marks
	}
	if wanted > c.limit {
		return Options{ReplayShare: c.limit}.MarksFull()
	}
	// A share costs as much memory as a mark, and each person of a public client has one.
	if wanted > c.total-c.live.size-len(c.counts) {
		return fmt.Errorf("%w: the server's memory limit allows %d unexpired proofs and assertions, and one share at most half of what the others leave",
			ErrFull, c.total)
	}
	if strings.HasPrefix(share, PersonShare) && c.people+len(marks) > c.total/4 {
		return fmt.Errorf("%w: the server's memory limit allows %d unexpired proofs and assertions for all public clients", ErrFull, c.total/4)
	}
	for _, m := range marks {
		c.add(share, m)
		if !m.needsDisk(now) {
			c.horizon.InMemory = max(c.horizon.InMemory, m.issuedAt)
		}
	}
	return nil
}

func (c *replayCache) count(share string) *tally {
	if c.counts[share] == nil {
		c.counts[share] = &tally{}
		if strings.HasPrefix(share, PersonShare) {
			c.counts[share].pool = &c.people
		}
	}
	return c.counts[share]
}

func (c *replayCache) add(share string, m mark) {
	due := max(m.expires, c.swept+1)
	s := c.slots[due]
	if s == nil {
		s = &slot{}
		c.slots[due] = s
	}
	s.ids, s.issuedAt, s.expires = append(s.ids, m.id), max(s.issuedAt, m.issuedAt), max(s.expires, m.expires)
	count := c.count(share)
	if old, ok := c.live.get(m.id); ok {
		old.count.add(-1)
	}
	count.add(1)
	c.live.put(m.id, held{count: count, slot: s})
}

// undo takes back marks that could not be written to disk.
func (c *replayCache) undo(marks []mark) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range marks {
		if h, ok := c.live.get(m.id); ok {
			h.count.add(-1)
			c.live.remove(m.id)
		}
	}
}

// sweep drops what has expired, and returns the horizon that results.
func (c *replayCache) sweep(now int64) horizon {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.expire(now)
	c.live.compact()
	for share, count := range c.counts {
		if count.marks == 0 {
			delete(c.counts, share)
		}
	}
	return c.horizon
}

func (c *replayCache) expire(now int64) {
	if now-c.swept > int64(len(c.slots)) { // After a leap there are fewer slots than seconds.
		for due := range c.slots {
			if due <= now {
				c.drop(due)
			}
		}
	} else {
		for due := c.swept + 1; due <= now; due++ {
			c.drop(due)
		}
	}
	c.swept = now
}

func (c *replayCache) drop(due int64) {
	s := c.slots[due]
	if s == nil {
		return
	}
	for _, id := range s.ids {
		if h, _ := c.live.get(id); h.slot == s {
			h.count.add(-1)
			c.live.remove(id)
		}
	}
	c.horizon.DroppedIssuedAt = max(c.horizon.DroppedIssuedAt, s.issuedAt)
	c.horizon.DroppedExpires = max(c.horizon.DroppedExpires, s.expires)
	delete(c.slots, due)
}
