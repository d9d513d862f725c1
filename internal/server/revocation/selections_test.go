package revocation

import (
	"fmt"
	"maps"
	"testing"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestPodsThatHaveNotChangedCostNoWork(t *testing.T) {
	// A client with no workload cannot be asked about a pod, so any work for it would panic.
	selectors := map[podSelector]bool{{client: &resolve.Client{}}: true}
	pods := map[resolve.PodKey]labels.Set{}
	for n := range 100 {
		pods[resolve.PodID{UID: fmt.Sprint(n)}.Key()] = labels.Set{"app": "a"}
	}
	before := selections{selectors: selectors, pods: pods}
	after := selections{selectors: selectors, pods: maps.Clone(pods)}
	after.pods[resolve.PodID{UID: "new"}.Key()] = labels.Set{"app": "a"}
	if handles := before.without(&after); len(handles) != 0 {
		t.Errorf("a new pod removed %d handles", len(handles))
	}
}
