package role

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// KeepHeadroom lets the heap grow by at least floor bytes between collections, from now on. Unlike a higher GOGC or a
// ballast, that costs a large heap nothing. It does nothing if the memory limit is tight, or GOGC is off.
func KeepHeadroom(floor, limit int64) {
	samples := []metrics.Sample{{Name: "/gc/gogc:percent"}, {Name: "/gc/heap/live:bytes"}}
	metrics.Read(samples)
	chosen := int64(samples[0].Value.Uint64()) //nolint:gosec // Off is -1.
	if chosen < 0 || limit <= 8*floor {
		return
	}
	var adjust func(struct{})
	adjust = func(struct{}) {
		metrics.Read(samples)
		debug.SetGCPercent(gcPercent(chosen, floor, int64(samples[1].Value.Uint64()))) //nolint:gosec // No heap is so large.
		// The next collection finds this unreachable.
		runtime.AddCleanup(new(*byte), adjust, struct{}{})
	}
	adjust(struct{}{})
}

// gcPercent scales the floor with the chosen GOGC, as the runtime does its own.
func gcPercent(chosen, floor, live int64) int {
	const runtimeFloor = 4 << 20
	return int(max(chosen, chosen*floor/max(live, runtimeFloor)))
}
