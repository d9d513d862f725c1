package outbound

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
)

// nodeAgent answers the lookups of origins in a synctest bubble.
type nodeAgent struct {
	mu       sync.Mutex
	declared string
	delay    time.Duration
	err      error
	asked    int
}

func (n *nodeAgent) edit(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

func (n *nodeAgent) fallSilent() { n.edit(func() { n.delay = time.Hour }) }

func (n *nodeAgent) ask(ctx context.Context, origin string) (*workload.Location, error) {
	n.mu.Lock()
	n.asked++
	delay, err, answer := n.delay, n.err, &workload.Location{}
	if origin == n.declared {
		answer.Origin = origin
	}
	n.mu.Unlock()
	select {
	case <-time.After(delay):
		return answer, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// withOrigins runs a test with the origins a, b and c known to be undeclared. Its want checks an answer and its delay.
func withOrigins(t *testing.T, name string, test func(n *nodeAgent, want func(string, declaration, time.Duration))) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			n := &nodeAgent{}
			o := newOrigins(n.ask)
			defer o.stop()
			want := func(origin string, want declaration, delay time.Duration) {
				t.Helper()
				began := time.Now()
				if got := o.find(t.Context(), origin); got != want || time.Since(began) != delay {
					t.Errorf("%s is %d after %s, want %d after %s", origin, got, time.Since(began), want, delay)
				}
			}
			for _, origin := range []string{"a", "b", "c"} {
				want(origin, undeclared, 0)
			}
			test(n, want)
		})
	})
}

func TestOriginsInAnOutage(t *testing.T) {
	type check = func(string, declaration, time.Duration)
	const round = 3*recheckPause + time.Millisecond

	withOrigins(t, "only the first call waits", func(n *nodeAgent, want check) {
		n.fallSilent()
		want("a", undeclared, laterLookupWait)
		for range 60 {
			want("b", undeclared, 0)
			time.Sleep(700 * time.Millisecond)
		}
	})
	withOrigins(t, "an answer outlasts a long one", func(n *nodeAgent, want check) {
		n.fallSilent()
		time.Sleep(24*time.Hour + recheckPause/2)
		want("c", undeclared, laterLookupWait)
	})
	withOrigins(t, "a new origin is in doubt", func(n *nodeAgent, want check) {
		n.fallSilent()
		want("new", inDoubt, firstLookupWait)
	})
	withOrigins(t, "a 503 is no refusal", func(n *nodeAgent, want check) {
		n.edit(func() {
			n.err = &workload.Error{Code: "temporarily_unavailable", Status: http.StatusServiceUnavailable}
		})
		time.Sleep(round)
		want("a", undeclared, 0)
	})
	withOrigins(t, "an origin was declared while the app was idle", func(n *nodeAgent, want check) {
		n.edit(func() { n.declared = "c" })
		time.Sleep(round)
		n.fallSilent()
		want("c", declared, laterLookupWait)
	})
	withOrigins(t, "the pod was revoked while the app was idle", func(n *nodeAgent, want check) {
		n.edit(func() { n.err = &workload.Error{Code: "access_denied", Status: http.StatusForbidden} })
		time.Sleep(recheckPause + time.Millisecond)
		n.fallSilent()
		want("c", inDoubt, firstLookupWait)
	})
	withOrigins(t, "an answer from before the revocation comes after it", func(n *nodeAgent, want check) {
		n.edit(func() { n.delay = 2 * laterLookupWait })
		want("c", undeclared, laterLookupWait)
		n.edit(func() { n.delay = 0 })
		want("new", undeclared, 0)
		n.edit(func() { n.err = &workload.Error{Code: "access_denied", Status: http.StatusForbidden} })
		want("a", denied, 0)
		n.fallSilent()
		time.Sleep(2 * laterLookupWait)
		want("c", inDoubt, laterLookupWait)
	})
	withOrigins(t, "a revoked pod is denied a new origin, until it is restored", func(n *nodeAgent, want check) {
		n.edit(func() { n.err = &workload.Error{Code: "access_denied", Status: http.StatusForbidden} })
		want("new", denied, 0)
		n.edit(func() { n.err = nil })
		want("new", undeclared, 0)
	})
	withOrigins(t, "the refusal of a new origin costs no other", func(n *nodeAgent, want check) {
		n.edit(func() { n.err = &workload.Error{Code: "invalid_request", Status: http.StatusBadRequest} })
		want("too long", inDoubt, 0)
		n.fallSilent()
		want("a", undeclared, laterLookupWait)
	})
	withOrigins(t, "a slow answer counts", func(n *nodeAgent, want check) {
		n.edit(func() {
			n.declared = "c"
			n.delay = 2 * laterLookupWait
		})
		want("c", undeclared, laterLookupWait)
		time.Sleep(2 * laterLookupWait)
		want("c", declared, laterLookupWait)
	})
	withOrigins(t, "calls ask again after it", func(n *nodeAgent, want check) {
		n.fallSilent()
		want("a", undeclared, laterLookupWait)
		n.edit(func() { n.delay = 0 })
		want("b", undeclared, 0)
		synctest.Wait()
		n.edit(func() { n.declared = "c" })
		want("c", declared, 0)
	})
	withOrigins(t, "it ended while the app was idle", func(n *nodeAgent, want check) {
		n.fallSilent()
		want("a", undeclared, laterLookupWait)
		n.edit(func() {
			n.declared = "a"
			n.delay = 0
		})
		time.Sleep(time.Minute)
		want("a", declared, 0)
	})
}

func TestAwaitOutlastsARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &nodeAgent{declared: "new", delay: 3 * firstLookupWait}
		o := newOrigins(n.ask)
		defer o.stop()
		if found, err := o.await(t.Context(), "new"); found != declared || err != nil {
			t.Errorf("after a slow answer, got %d and %v", found, err)
		}

		n.fallSilent()
		began := time.Now()
		if found, err := o.await(t.Context(), "new"); found != declared || err != nil || time.Since(began) != laterLookupWait {
			t.Errorf("for a known origin, got %d and %v after %s", found, err, time.Since(began))
		}
		patience, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if found, err := o.await(patience, "other"); found != inDoubt || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with no answer, got %d and %v", found, err)
		}
	})
}

func TestOriginsAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &nodeAgent{}
		o := newOrigins(n.ask)
		defer o.stop()
		for i := range maxOrigins + 1 {
			o.find(t.Context(), fmt.Sprint(i))
		}
		if got := len(o.last.Keys()); got != maxOrigins || o.wasUndeclared("0") {
			t.Errorf("it keeps %d origins, or the oldest", got)
		}
		time.Sleep(time.Hour + time.Millisecond)
		n.edit(func() {
			if got := n.asked - maxOrigins - 1; got != 12 {
				t.Errorf("an idle proxy made %d lookups in an hour, each of which can reach the issuer", got)
			}
		})
	})
}
