package catalog

import (
	"cmp"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

type clientEntry = entry[*v1alpha1.OAuthClient, resolve.Client]

// groupedRef is the key of an index that groups objects by some text.
type groupedRef struct {
	group string
	ref   resolve.Ref
}

// Compare orders keys by group, and then by object.
func (g groupedRef) Compare(other groupedRef) int {
	if order := cmp.Compare(g.group, other.group); order != 0 {
		return order
	}
	return g.ref.Compare(other.ref)
}

// ClientIndex finds OAuthClients by name, by client ID and by pod.
type ClientIndex struct {
	cluster *resolve.Cluster
	clients sortedMap[resolve.Ref, *clientEntry]
	// external holds the valid clients of external servers, grouped by the server's name.
	external sortedMap[groupedRef, struct{}]
}

// Client returns the named OAuthClient, or nil if it is absent or has a Problem.
func (x *ClientIndex) Client(namespace, name string) *resolve.Client {
	if e := x.clientNamed(namespace, name); e != nil {
		return e.Value
	}
	return nil
}

// ClientByID is like Client, but takes a client ID. own reports whether only an OAuthClient can have that ID.
func (x *ClientIndex) ClientByID(clientID string) (client *resolve.Client, own bool) {
	namespace, name, own := x.cluster.Settings().ParseClientID(clientID)
	if !own {
		return nil, false
	}
	return x.Client(namespace, name), true
}

// ClientsOf returns the OAuthClients of a server that have no Problem, by namespace.
func (x *ClientIndex) ClientsOf(server resolve.Ref) map[string][]*resolve.Client {
	found := map[string][]*resolve.Client{}
	for ref, e := range x.clients.from(resolve.Ref{}) {
		if e.Value != nil && e.Value.Server.Ref == server {
			found[ref.Namespace] = append(found[ref.Namespace], e.Value)
		}
	}
	return found
}

// ClientKeyReplacements returns how often all the keys that Lanyard keeps for a client have been replaced.
func (x *ClientIndex) ClientKeyReplacements(client *resolve.Client) int64 {
	if e := x.clients.get(client.Ref()); e != nil {
		return e.source.Status.KeyReplacements
	}
	return 0
}

// Selecting returns the OAuthClients that select a pod, sorted by name.
func (x *ClientIndex) Selecting(pod resolve.PodID, podLabels labels.Set) []resolve.Selection {
	var found []resolve.Selection
	for _, e := range inNamespace(&x.clients, pod.Namespace) {
		if selection, ok := resolve.Select(e.source, e.Result, pod, podLabels); ok {
			found = append(found, selection)
		}
	}
	return found
}

// Selection returns the named OAuthClient, if it selects the pod.
func (x *ClientIndex) Selection(pod resolve.PodID, podLabels labels.Set, name string) (resolve.Selection, bool) {
	if e := x.clientNamed(pod.Namespace, name); e != nil {
		return resolve.Select(e.source, e.Result, pod, podLabels)
	}
	return resolve.Selection{}, false
}

// DeclaredWorkload returns the spec.workload of the named OAuthClient, whether or not that has a Problem, or nil.
func (x *ClientIndex) DeclaredWorkload(namespace, name string) *v1alpha1.Workload {
	if e := x.clientNamed(namespace, name); e != nil {
		return e.source.Spec.Workload
	}
	return nil
}

func (x *ClientIndex) clientNamed(namespace, name string) *clientEntry {
	return x.clients.get(resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: namespace, Name: name})
}

// externalServerOf returns the name of the first external server with a client that a namespace can revoke, or "".
// Lanyard's own namespace can revoke the clients of every server.
func (x *ClientIndex) externalServerOf(namespace string) string {
	for _, server := range x.cluster.ExternalServerNames() {
		if namespace == x.cluster.Settings().Namespace {
			return server
		}
		for first := range x.external.from(groupedRef{group: server, ref: resolve.Ref{Namespace: namespace}}) {
			if first.group == server && first.ref.Namespace == namespace {
				return server
			}
			break
		}
	}
	return ""
}

// putClient replaces a client's entry. A nil entry removes the client.
func (x *ClientIndex) putClient(ref resolve.Ref, e *clientEntry) {
	if old := x.clients.get(ref); old != nil && old.Value != nil {
		x.external.delete(groupedRef{group: old.Value.Server.Ref.Name, ref: ref})
	}
	if e == nil {
		x.clients.delete(ref)
		return
	}
	x.clients.set(ref, e)
	if e.Value != nil && e.Value.Server.External != nil {
		x.external.set(groupedRef{group: e.Value.Server.Ref.Name, ref: ref}, struct{}{})
	}
}
