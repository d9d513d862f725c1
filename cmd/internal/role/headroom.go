package role

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

// KeepHeadroom lets the heap grow by at least floor bytes between collections, until stop. Unlike a higher GOGC or a
// ballast, that costs a large heap nothing. It does nothing if the memory limit is tight, or GOGC is off.
func KeepHeadroom(floor, limit int64) (stop func()) {
	chosen := gauge("/gc/gogc:percent")
	if chosen < 0 || limit <= 8*floor {
		return func() {}
	}
	var mu sync.Mutex
	var adjust func(struct{})
	current, stopped := int(chosen), false
	adjust = func(struct{}) {
		mu.Lock()
		defer mu.Unlock()
		if stopped {
			return
		}
		if percent := gcPercent(chosen, floor, gauge("/gc/heap/live:bytes")); percent != current { // Setting it stops the world.
			current = percent
			debug.SetGCPercent(percent)
		}
		// The next collection finds this unreachable.
		runtime.AddCleanup(new(*byte), adjust, struct{}{})
	}
	adjust(struct{}{})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		debug.SetGCPercent(int(chosen))
	}
}

func gauge(name string) int64 {
	samples := []metrics.Sample{{Name: name}}
	metrics.Read(samples)
	return int64(samples[0].Value.Uint64()) //nolint:gosec // A GOGC that is off is meant to become -1.
}

// gcPercent scales the floor with the chosen GOGC, as the runtime does its own.
func gcPercent(chosen, floor, live int64) int {
	const runtimeFloor = 4 << 20
	return int(max(chosen, chosen*floor/max(live, runtimeFloor)))
}
