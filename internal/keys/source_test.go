package keys_test

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/keys"
)

// secret is a stored ring that takes a moment to load.
type secret struct {
	ring  atomic.Pointer[keys.Ring] // nil while loads fail
	loads atomic.Int32
}

func (s *secret) load(context.Context, string) ([]byte, error) {
	s.loads.Add(1)
	time.Sleep(10 * time.Millisecond)
	if ring := s.ring.Load(); ring != nil {
		return ring.Marshal()
	}
	return nil, io.ErrClosedPipe
}

func wantCurrent(t *testing.T, source *keys.Source, ring keys.Ring) {
	t.Helper()
	if got, err := source.Signer(t.Context(), "name", ring.Public(), time.Now()); err != nil || got.Key().ID != signerAt(ring, time.Now()).ID {
		t.Errorf("got %v, %v; want %s", got, err, signerAt(ring, time.Now()).ID)
	}
}

func TestSourceJoinsLoadsAndOutlastsTheirFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stored secret
		source := keys.NewSource(stored.load)
		ring, _ := rotate(t, keys.Ring{}, hourly, time.Now())
		wantNoKey := func() {
			t.Helper()
			if _, err := source.Signer(t.Context(), "name", ring.Public(), time.Now()); !errors.Is(err, keys.ErrNoKey) || !errors.Is(err, io.ErrClosedPipe) {
				t.Errorf("got %v", err)
			}
		}
		wantNoKey()
		wantNoKey()
		stored.ring.Store(&ring)
		time.Sleep(time.Second)
		var wg sync.WaitGroup
		for range 20 {
			wg.Go(func() { wantCurrent(t, source, ring) })
		}
		wg.Wait()
		if n := stored.loads.Load(); n != 2 {
			t.Errorf("%d loads, want one that failed and one that did not", n)
		}
		stored.ring.Store(nil)
		for range 3 {
			wantCurrent(t, source, ring)
			time.Sleep(40 * time.Minute)
		}
		source.Forget("name")
		wantNoKey()
	})
}

func TestAnIdleSourceDoesNotSignWithARetiredKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stored secret
		source := keys.NewSource(stored.load)
		var ring keys.Ring
		for hour := range 3 {
			next, _ := rotate(t, ring, hourly, time.Now())
			ring = next
			stored.ring.Store(&next)
			if hour != 1 {
				wantCurrent(t, source, ring)
			}
			time.Sleep(time.Hour)
		}
	})
}

func TestAnIdleSourceFollowsAForcedRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stored secret
		source := keys.NewSource(stored.load)
		first, _ := rotate(t, keys.Ring{}, hourly, time.Now())
		stored.ring.Store(&first)
		wantCurrent(t, source, first)

		hastened, _, _, err := first.Hasten(hourly, time.Now())
		if err != nil {
			t.Fatal(err)
		}
		time.Sleep(keys.MinLead)
		last, _ := rotate(t, hastened, hourly, time.Now())
		stored.ring.Store(&last)
		wantCurrent(t, source, last)
	})
}
