package role

import (
	"log/slog"
	"math"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// heapShare leaves the rest of a container's limit for the program's pages and the kernel's socket buffers.
const heapShare = 0.75

// available stands two thirds of the machine in for a limit that is not set, so that no role takes its node down.
var available = memlimit.ApplyFallback(memlimit.FromCgroup, memlimit.ApplyRatio(memlimit.FromSystem, 2.0/3))

// FitMemory has the process keep within its container's memory limit, or within GOMEMLIMIT. It makes the Limiter, and
// returns the runtime's limit.
func (f *Flags) FitMemory(log *slog.Logger) int64 {
	memory, err := memlimit.Set(memlimit.WithRatio(heapShare), memlimit.WithProvider(available))
	if err != nil {
		log.Debug("found no memory limit", "error", err)
	}
	f.Limiter = limit.New(memory, log)
	f.Collectors = append(f.Collectors, telemetry.LimitRefusals(f.Limiter)...)
	return memory
}

// toolHeadroom is the garbage that a tool may leave between collections.
const toolHeadroom = 512 << 20

// CollectSeldom trades memory for time in a process that reads much and then ends. It spends at most a tenth of the
// available memory on that.
func CollectSeldom() {
	if memory, err := available(); err == nil {
		limit := int64(min(memory, math.MaxInt64)) //nolint:gosec // It has been bounded.
		KeepHeadroom(min(toolHeadroom, limit/10), limit)
	}
}
