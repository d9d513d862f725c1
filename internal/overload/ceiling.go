package overload

import (
	"math"
	"slices"
	"time"
)

const (
	// A caller up to lightPeer is never cut off, so a limit that is merely too low does not stop all service.
	lightPeer = 1 << 20
	// A ceiling rises slowly, so that a flood which goes on cannot get far past the limit before a collection shows it.
	ceilingDoubles = 5 * time.Second
	ceilingLasts   = time.Minute
)

// ceiling is the most weight that any one caller may hold, after memory was short.
type ceiling struct {
	weight int64
	since  time.Time
}

// halving returns the ceiling under which callers of these weights hold half as much.
func halving(weights []int64) *ceiling {
	var left, level int64
	for _, weight := range weights {
		left += weight / 2
	}
	slices.Sort(weights)
	for i, weight := range weights {
		if level = left / int64(len(weights)-i); weight > level {
			break
		}
		left -= weight
	}
	return &ceiling{weight: max(level, lightPeer), since: time.Now()}
}

// admits is true of every weight if there is no ceiling.
func (c *ceiling) admits(weight int64) bool {
	if c == nil || weight <= c.weight {
		return true
	}
	age := time.Since(c.since)
	return age >= ceilingLasts || float64(weight) <= float64(c.weight)*math.Exp2(age.Seconds()/ceilingDoubles.Seconds())
}
