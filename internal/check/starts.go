package check

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// startIndex finds the resources from which a client's own token could go downstream and be refused for its subject,
// so that not every client is tried at every resource. Each list holds indexes into resources.
type startIndex struct {
	resources []*resolve.Resource
	// byClient holds those that name a client, or with no name in the key its whole namespace.
	byClient map[resolve.Ref][]int
	// bySelector holds those that select namespaces by their labels.
	bySelector []int
	// leaving holds those from which edges lead to another namespace.
	leaving map[resolve.Ref]bool
}

func (p *serverPolicy) indexStarts() startIndex {
	index := startIndex{resources: p.resources, byClient: map[resolve.Ref][]int{}, leaving: p.leavingTheirNamespace()}
	for n, r := range p.resources {
		if len(p.outgoing[r.Ref]) == 0 {
			continue
		}
		for _, api := range p.servers(r) {
			index.byClient[api.Ref()] = append(index.byClient[api.Ref()], n)
		}
		for _, m := range r.Matches() {
			switch ref := clientRef(m.Namespace, m.Name); {
			case m.Namespaces != nil:
				index.bySelector = append(index.bySelector, n)
			case index.mayRefuse(r, m.Namespace):
				index.byClient[ref] = append(index.byClient[ref], n)
			}
		}
	}
	return index
}

// mayRefuse reports whether a subject of a namespace could be refused at or below a resource. No resource refuses a
// subject of its own namespace.
func (s startIndex) mayRefuse(r *resolve.Resource, namespace string) bool {
	return namespace != r.Ref.Namespace || s.leaving[r.Ref]
}

// leavingTheirNamespace returns the resources from which edges lead to another namespace, directly or not.
func (p *serverPolicy) leavingTheirNamespace() map[resolve.Ref]bool {
	leaving := map[resolve.Ref]bool{}
	var mark func(ref resolve.Ref)
	mark = func(ref resolve.Ref) {
		if leaving[ref] {
			return
		}
		leaving[ref] = true
		for _, edge := range p.incoming[ref] {
			mark(edge.From.Ref)
		}
	}
	for ref, edges := range p.outgoing {
		if slices.ContainsFunc(edges, func(e resolve.Edge) bool { return e.To.Ref.Namespace != ref.Namespace }) {
			mark(ref)
		}
	}
	return leaving
}

// of returns the resources to try for a client, in the order of the manifests.
func (s startIndex) of(client *resolve.Client) []*resolve.Resource {
	found := slices.Concat(s.byClient[client.Ref()], s.byClient[clientRef(client.Namespace, "")])
	for _, n := range s.bySelector {
		if s.mayRefuse(s.resources[n], client.Namespace) {
			found = append(found, n)
		}
	}
	slices.Sort(found)
	var starts []*resolve.Resource
	for _, n := range slices.Compact(found) {
		starts = append(starts, s.resources[n])
	}
	return starts
}
