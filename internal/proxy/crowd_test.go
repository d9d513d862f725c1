package proxy

import (
	"slices"
	"testing"
)

func TestTheLargestCrowdGivesWayFirst(t *testing.T) {
	var c crowd[string]
	var evicted []string
	for _, address := range []string{"quiet:1", "noisy:trusted", "noisy:1", "noisy:left", "noisy:2", "noisy:3"} {
		if g, _ := c.enter(address, address, func() { evicted = append(evicted, address) }); address == "noisy:trusted" {
			g.trusted.Add(1)
		}
	}
	c.leave("noisy:left")
	for c.makeRoom() {
	}
	if want := []string{"noisy:1", "noisy:2", "quiet:1", "noisy:3"}; !slices.Equal(evicted, want) {
		t.Errorf("got %v, want %v", evicted, want)
	}
}
