package revocation

import (
	"maps"
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
)

// Roster holds the handles of the issuers, clients and pods that tokens can rest on. A handle that leaves it has ended,
// and one that comes back, as when a label is put back, is good again. The roster is stored, so a new process also finds
// what ended while none ran.
type Roster struct {
	pods resolve.WatchedPods

	trackMu sync.Mutex
	// tracked holds, by namespace, the handles that tokens were given since the last update.
	tracked map[string]trackedHandles

	mu   sync.Mutex // covers the fields below
	view *catalog.View
	// clients are those of view, and scopes what stood at the last update. Both are by namespace.
	clients map[string][]*resolve.Client
	scopes  map[string]*scope
	// inherited is what stood when an earlier process last stored it. It is nil after the first update.
	inherited handleSet
	ended     map[revlist.Handle]departure
	// overflows holds, by namespace, the time of the latest departure that was dropped for want of room.
	overflows map[string]time.Time
}

// trackedHandles maps each handle to one that implies it, which may be itself.
type trackedHandles map[revlist.Handle]revlist.Handle

// scope is what stands in one namespace, and what that was worked out from.
type scope struct {
	standing
	selections  selections
	clients     []clientVersion
	podsVersion uint64
}

func (s *scope) has(handle revlist.Handle) bool {
	return s.handles.has(handle) || s.selections.handles.has(handle)
}

type clientVersion struct {
	client          *resolve.Client
	keyReplacements int64
}

// departure says when a handle left the roster. Its namespace is not known if an earlier process stored it.
type departure struct {
	namespace string
	at        time.Time
}

// NewRoster returns an empty Roster.
func NewRoster(pods resolve.WatchedPods) *Roster {
	return &Roster{
		pods:      pods,
		tracked:   map[string]trackedHandles{},
		scopes:    map[string]*scope{},
		ended:     map[revlist.Handle]departure{},
		overflows: map[string]time.Time{},
	}
}

// track notes that a token is given a handle, which it returns. Otherwise the roster would miss something that came and
// went between two updates.
func (r *Roster) track(namespace string, handle revlist.Handle) revlist.Handle {
	r.trackImplied(namespace, handle, handle)
	return handle
}

// trackImplied is track for a handle that also stands while another does.
func (r *Roster) trackImplied(namespace string, handle, by revlist.Handle) {
	r.trackMu.Lock()
	defer r.trackMu.Unlock()
	if r.tracked[namespace] == nil {
		r.tracked[namespace] = trackedHandles{}
	}
	r.tracked[namespace][handle] = by
}

// Update compares the roster with the catalog and the pods, and returns the snapshot that it went by.
func (r *Roster) Update(snapshot func() (*endpoint.Snapshot, error), names Blinder) (*endpoint.Snapshot, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	// No handle is tracked while the snapshot is taken, so that none comes of a later one.
	r.trackMu.Lock()
	snap, err := snapshot()
	tracked := r.tracked
	if err == nil {
		r.tracked = map[string]trackedHandles{}
	}
	r.trackMu.Unlock()
	if err != nil {
		return nil, err
	}

	if snap.View != r.view {
		r.view = snap.View
		r.clients = snap.View.ClientsOf(snap.Server.Ref)
		r.replace(clusterScope, clusterStanding(snap), snap.Now)
		for namespace := range r.scopes {
			if namespace != clusterScope && r.clients[namespace] == nil {
				r.replace(namespace, standing{}, snap.Now)
				r.selectPods(namespace, nil, nil, snap.Now)
				delete(r.scopes, namespace)
			}
		}
	}
	for namespace := range r.clients {
		r.updateNamespace(snap, names, namespace)
	}
	for namespace, handles := range tracked {
		for handle, by := range handles {
			if s := r.scopes[namespace]; s == nil || (!s.has(handle) && !s.has(by)) {
				r.ended[handle] = departure{namespace: namespace, at: snap.Now}
			}
		}
	}
	r.endInherited(snap.Now)
	return snap, nil
}

// updateNamespace works out what stands in a namespace, if its clients or its pods have changed.
func (r *Roster) updateNamespace(snap *endpoint.Snapshot, names Blinder, namespace string) {
	podsVersion := r.pods.Version(namespace)
	var clients []clientVersion
	for _, client := range r.clients[namespace] {
		clients = append(clients, clientVersion{client: client, keyReplacements: snap.View.ClientKeyReplacements(client)})
	}
	if old := r.scopes[namespace]; old == nil || !slices.Equal(old.clients, clients) {
		r.replace(namespace, namespaceStanding(snap, names, r.clients[namespace]), snap.Now)
	} else if old.podsVersion == podsVersion {
		return
	}
	r.scopes[namespace].clients = clients
	r.scopes[namespace].podsVersion = podsVersion
	r.selectPods(namespace, r.clients[namespace], r.pods.InNamespace(namespace), snap.Now)
}

// selectPods notes which pods the clients of a namespace select, and ends the selections that no longer hold.
func (r *Roster) selectPods(namespace string, clients []*resolve.Client, pods map[resolve.PodKey]labels.Set, now time.Time) {
	selections := &r.scopes[namespace].selections
	ended, added := selections.update(clients, pods)
	for _, handle := range ended {
		r.ended[handle] = departure{namespace: namespace, at: now}
	}
	for _, handle := range added {
		delete(r.ended, handle)
		delete(r.inherited, handle)
	}
	// A client that selected all labels has come back with a podSelector, perhaps after a restart or a time when it was
	// invalid. The end of its allPodsHandle becomes that of each pod that it now passes over.
	for selector := range selections.selectors {
		all := allPodsHandle(selector.client, selector.issuer)
		if _, left := r.ended[all]; !left && !r.inherited.has(all) {
			continue
		}
		delete(r.ended, all)
		delete(r.inherited, all)
		for key, podLabels := range pods {
			if !selector.client.Workload.SelectsLabels(podLabels) {
				r.ended[podHandle(selector.client, selector.issuer, key)] = departure{namespace: namespace, at: now}
			}
		}
	}
}

// replace makes next what stands in a namespace, and ends what it lacks.
func (r *Roster) replace(namespace string, next standing, now time.Time) {
	if r.scopes[namespace] == nil {
		r.scopes[namespace] = &scope{}
	}
	before := r.scopes[namespace].handles
	r.scopes[namespace].standing = next
	stood := func(handle revlist.Handle) bool { return before.has(handle) || r.inherited.has(handle) }
	for _, list := range next.accountLists {
		_, cameBack := r.ended[list.client]
		if (stood(list.client) || cameBack) && !stood(list.version) {
			for anyAccount := range list.exceptions {
				r.ended[anyAccount] = departure{namespace: namespace, at: now}
			}
		}
	}
	for handle := range before {
		if !next.handles.has(handle) {
			r.ended[handle] = departure{namespace: namespace, at: now}
		}
	}
	for handle := range next.handles {
		delete(r.ended, handle)
	}
}

// endInherited ends what an earlier process stored and does not stand.
func (r *Roster) endInherited(now time.Time) {
	if r.inherited == nil {
		return
	}
	for _, s := range r.scopes {
		for handle := range s.handles {
			delete(r.inherited, handle)
		}
	}
	for handle := range r.inherited {
		r.ended[handle] = departure{at: now}
	}
	r.inherited = nil
}

// Endings returns what has left the roster from a time on, and forgets what left before.
func (r *Roster) Endings(snap *endpoint.Snapshot, names Blinder, from time.Time) []Ending {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.ended, func(_ revlist.Handle, d departure) bool { return d.at.Before(from) })
	maps.DeleteFunc(r.overflows, func(_ string, at time.Time) bool { return at.Before(from) })
	if len(r.ended)+len(r.overflows) == 0 {
		return nil
	}
	exceptions := map[revlist.Handle]revlist.Handles{}
	for _, s := range r.scopes {
		for _, list := range s.accountLists {
			maps.Copy(exceptions, list.exceptions)
		}
	}
	byNamespace := map[string][]Ending{}
	for handle, d := range r.ended {
		byNamespace[d.namespace] = append(byNamespace[d.namespace], Ending{Handle: handle, At: d.at, Except: exceptions[handle]})
	}

	var all []Ending
	for namespace, endings := range byNamespace {
		if namespace != clusterScope {
			endings = r.dropExcess(namespace, endings)
			owner := names.Namespace(snap, namespace)
			for i := range endings {
				endings[i].Owner = owner
			}
		}
		all = append(all, endings...)
	}
	for namespace, at := range r.overflows {
		all = append(all, Ending{Handle: names.Namespace(snap, namespace), At: at, SparesLater: true})
	}
	return all
}

// dropExcess forgets the oldest departures of a namespace past MaxEndings, and returns the others.
func (r *Roster) dropExcess(namespace string, endings []Ending) []Ending {
	excess, kept := splitExcess(endings)
	for _, ending := range excess {
		delete(r.ended, ending.Handle)
		r.overflows[namespace] = ending.At
	}
	return kept
}
