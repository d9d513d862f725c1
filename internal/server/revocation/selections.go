package revocation

import (
	"maps"
	"slices"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// selections holds which pods of a namespace live, and which clients select their labels. The zero value is empty.
//
// Most clients go by ServiceAccount, which the server cannot see, and so select the labels of every pod. Their podHandles
// would be as many as clients times pods. So each such client has one allPodsHandle in their place, and a pod that goes
// ends its one livingHandle. An update works only on the clients and the pods that have changed.
type selections struct {
	handles   handleSet
	selectors map[podSelector]bool
	pods      map[resolve.PodKey]labels.Set
}

// podSelector is one version of a client, with the iss of an issuer that signs for its pods.
type podSelector struct {
	client *resolve.Client
	issuer string
}

func (s podSelector) takesAll() bool { return s.client.Workload.SelectsAllLabels() }

// managedIssuers returns the iss of each of a client's issuers that signs for this cluster's pods.
func managedIssuers(client *resolve.Client) []string {
	var issuers []string
	for at, issuer := range client.Issuers {
		if issuer.Managed {
			issuers = append(issuers, client.Document.InstanceIssuers[at].Issuer)
		}
	}
	return issuers
}

func podSelectors(clients []*resolve.Client) map[podSelector]bool {
	selectors := map[podSelector]bool{}
	for _, client := range clients {
		for _, issuer := range managedIssuers(client) {
			if client.Workload != nil {
				selectors[podSelector{client: client, issuer: issuer}] = true
			}
		}
	}
	return selectors
}

// difference is what one state of the selections has, and another lacks.
type difference struct {
	// living are the livingHandles, and held the other handles that selections holds.
	living, held revlist.Handles
	// implied are the podHandles for which an allPodsHandle stands.
	implied revlist.Handles
}

// update takes in the present clients and pods, and returns the handles that have ended and those that have come to stand.
// One that is among both still stands.
func (s *selections) update(clients []*resolve.Client, pods map[resolve.PodKey]labels.Set) (ended, added revlist.Handles) {
	next := selections{handles: s.handles, selectors: podSelectors(clients), pods: pods}
	if next.handles == nil {
		next.handles = handleSet{}
	}
	gone, come := s.without(&next), next.without(s)
	for _, handle := range slices.Concat(gone.living, gone.held) {
		delete(next.handles, handle)
	}
	for _, handle := range slices.Concat(come.living, come.held) {
		next.handles.add(handle)
	}
	ended = slices.Concat(gone.held, gone.implied)
	if s.anyTakesAll() { // Otherwise the podHandles have ended, and a pod that nobody selects adds nothing to the list.
		ended = append(ended, gone.living...)
	}
	*s = next
	return ended, slices.Concat(come.living, come.held, come.implied)
}

func (s *selections) anyTakesAll() bool {
	for selector := range s.selectors {
		if selector.takesAll() {
			return true
		}
	}
	return false
}

// without returns the handles of the pods and clients that are missing from other, or differ there.
func (s *selections) without(other *selections) difference {
	var d difference
	changedPods := map[resolve.PodKey]labels.Set{}
	for key, podLabels := range s.pods {
		otherLabels, found := other.pods[key]
		if !found {
			d.living = append(d.living, livingHandle(key))
		}
		if !found || !maps.Equal(podLabels, otherLabels) {
			changedPods[key] = podLabels
		}
	}
	for selector := range s.selectors {
		switch stays := other.selectors[selector]; {
		case stays && (len(changedPods) == 0 || selector.takesAll()):
		case stays:
			d.held = append(d.held, selector.handles(changedPods)...)
		case selector.takesAll():
			d.held = append(d.held, allPodsHandle(selector.client, selector.issuer))
			d.implied = append(d.implied, selector.handles(s.pods)...)
		default:
			d.held = append(d.held, selector.handles(s.pods)...)
		}
	}
	return d
}

// handles returns the podHandle of each of the pods that it selects.
func (s podSelector) handles(pods map[resolve.PodKey]labels.Set) revlist.Handles {
	var handles revlist.Handles
	for key, podLabels := range pods {
		if s.client.Workload.SelectsLabels(podLabels) {
			handles = append(handles, podHandle(s.client, s.issuer, key))
		}
	}
	return handles
}
