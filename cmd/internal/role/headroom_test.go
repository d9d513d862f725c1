package role

import (
	"math"
	"runtime"
	"runtime/debug"
	"testing"
	"time"
)

func TestHeadroomFollowsTheHeap(t *testing.T) {
	const floor = 32 << 20
	gogc := func() int64 { return gauge("/gc/gogc:percent") }
	for _, c := range []struct{ chosen, limit int64 }{{-1, math.MaxInt64}, {100, 8 * floor}} {
		debug.SetGCPercent(int(c.chosen))
		if KeepHeadroom(floor, c.limit); gogc() != c.chosen {
			t.Fatalf("with %+v, GOGC became %d", c, gogc())
		}
	}
	await := func(heap string, right func(int64) bool) {
		for deadline := time.Now().Add(time.Minute); !right(gogc()); runtime.GC() {
			if time.Now().After(deadline) {
				t.Fatalf("GOGC stays %d for a %s heap", gogc(), heap)
			}
		}
	}
	stop := KeepHeadroom(floor, math.MaxInt64)
	await("small", func(percent int64) bool { return percent > 200 })
	large := make([]byte, 2*floor)
	await("large", func(percent int64) bool { return percent == 100 })
	runtime.KeepAlive(large)
	await("shrunken", func(percent int64) bool { return percent > 200 })
	stop()
	if runtime.GC(); gogc() != 100 {
		t.Errorf("GOGC is left at %d", gogc())
	}
}

func TestHeadroomScalesWithGOGC(t *testing.T) {
	for _, c := range []struct {
		chosen, liveMiB int64
		want            int
	}{{100, 0, 800}, {100, 8, 400}, {50, 8, 200}, {100, 32, 100}, {50, 1000, 50}} {
		if got := gcPercent(c.chosen, 32<<20, c.liveMiB<<20); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
