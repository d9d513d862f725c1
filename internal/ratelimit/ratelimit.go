// Package ratelimit gives each of many parties a rate of its own.
package ratelimit

import (
	"errors"
	"net/http"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// ErrExceeded is the cause of every refusal by a Limiter.
var ErrExceeded = errors.New("too many requests")

// sweepEvery is how often idle parties are forgotten. A bucket refills in a second, so nothing is lost with it.
const sweepEvery = 10 * time.Second

// Limiter allows each key a rate, and a burst of one second's worth. Keys must be authenticated or otherwise few.
type Limiter struct {
	perSecond int
	what      string

	mu      sync.Mutex
	buckets map[string]*rate.Limiter
	swept   time.Time
	latest  time.Time
}

// New returns a Limiter. Its refusals read "the limit is <perSecond> <what>".
func New(perSecond int, what string) *Limiter {
	return &Limiter{perSecond: perSecond, what: what, buckets: map[string]*rate.Limiter{}}
}

// Allow counts one request, or refuses it with HTTP 429.
func (l *Limiter) Allow(key string, now time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Callers read the clock before they get here, and so come out of order. A bucket would refill twice for the
	// time that it went back over.
	if behind := l.latest.Sub(now); behind > 0 && behind < sweepEvery {
		now = l.latest
	}
	l.latest = now
	if now.Sub(l.swept).Abs() > sweepEvery {
		for k, bucket := range l.buckets {
			if bucket.TokensAt(now) >= float64(l.perSecond) {
				delete(l.buckets, k)
			}
		}
		l.swept = now
	}
	bucket := l.buckets[key]
	if bucket == nil {
		bucket = rate.NewLimiter(rate.Limit(l.perSecond), l.perSecond)
		l.buckets[key] = bucket
	}
	if bucket.AllowN(now, 1) {
		return nil
	}
	return oauth.Errorf(oauth.TemporarilyUnavailable, "%w: the limit is %d %s", ErrExceeded, l.perSecond, l.what).
		WithStatus(http.StatusTooManyRequests)
}
