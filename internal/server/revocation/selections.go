package revocation

import (
	"maps"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// selections holds which pods of a namespace live, and which clients select their labels. The zero value is empty.
//
// Most clients go by ServiceAccount, which the server cannot see, and so select the labels of every pod. Their podHandles
// would be as many as clients times pods. So each such client has one allPodsHandle in their place, and a pod that goes
// ends its one livingHandle. While such a client is missing, its endorsementHandle ends its pods' tokens. An update works
// only on the clients and the pods that have changed.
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

func podSelectors(clients []*resolve.Client) map[podSelector]bool {
	selectors := map[podSelector]bool{}
	for _, client := range clients {
		for at, issuer := range client.Issuers {
			if issuer.Managed && client.Workload != nil {
				selectors[podSelector{client: client, issuer: client.Document.InstanceIssuers[at].Issuer}] = true
			}
		}
	}
	return selectors
}

// update takes in the present clients and pods, and returns the handles that have ended and those that have come to stand.
// One that is among both still stands.
func (s *selections) update(clients []*resolve.Client, pods map[resolve.PodKey]labels.Set) (ended, added revlist.Handles) {
	next := selections{handles: s.handles, selectors: podSelectors(clients), pods: pods}
	if next.handles == nil {
		next.handles = handleSet{}
	}
	ended = s.without(&next)
	added = next.without(s)
	for _, handle := range ended {
		delete(next.handles, handle)
	}
	for _, handle := range added {
		next.handles.add(handle)
	}
	for selector := range next.selectors {
		if !s.selectors[selector] && selector.takesAll() { // An earlier podSelector may have ended some of these.
			added = append(added, selector.handles(pods)...)
		}
	}
	*s = next
	return ended, added
}

// without returns the handles of the pods and clients that are missing from other, or differ there.
func (s *selections) without(other *selections) revlist.Handles {
	var handles revlist.Handles
	changedPods := map[resolve.PodKey]labels.Set{}
	for key, podLabels := range s.pods {
		otherLabels, found := other.pods[key]
		if !found {
			handles = append(handles, livingHandle(key))
		}
		if !found || !maps.Equal(podLabels, otherLabels) {
			changedPods[key] = podLabels
		}
	}
	for selector := range s.selectors {
		switch stays := other.selectors[selector]; {
		case stays && (len(changedPods) == 0 || selector.takesAll()):
		case stays:
			handles = append(handles, selector.handles(changedPods)...)
		case selector.takesAll():
			handles = append(handles, allPodsHandle(selector.client, selector.issuer))
		default:
			handles = append(handles, selector.handles(s.pods)...)
		}
	}
	return handles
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
