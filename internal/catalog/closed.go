package catalog

import (
	"iter"
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// MaxClosedPaths is the most closed paths directly below one resource that a pod is told of. With more, the pod refuses
// every request for that resource.
const MaxClosedPaths = 256

// Closure is what a client's pods refuse because resources are gone.
type Closure struct {
	// Paths are the nested paths at which the client no longer has a resource, each as a URL.
	Paths []uri.Location
	// Whole holds the resources that have more such paths than can be listed, and so are closed altogether.
	Whole map[resolve.Ref]bool
}

// Closed returns what the pods of a client refuse.
func (v *View) Closed(namespace, client string) Closure {
	name := v1alpha1.ObjectName(client)
	closure := v.closedAmong(namespace, name, v.rememberedPaths(namespace, name))
	// A pod may have two clients, and must not serve as one of them what is closed to the other.
	for ref, e := range v.assigned(namespace, client) {
		if len(e.source.Spec.ServedBy) > 1 && len(e.source.Status.NestedPaths) == v1alpha1.MaxNestedPaths && v.ClosedBelow(e.source).Whole[ref] {
			closure.Whole[ref] = true
		}
	}
	return closure
}

// ClosedBelow returns what any client of a resource refuses below that resource's paths.
func (v *View) ClosedBelow(o *v1alpha1.ProtectedResource) Closure {
	own := resolve.DeclarationOf(o, v.Settings())
	all := Closure{Whole: map[resolve.Ref]bool{}}
	for _, client := range o.Spec.ServedBy {
		paths := slices.Concat(v.pathsOfClient(o.Namespace, client), pathsIn(o, client))
		paths = slices.DeleteFunc(paths, func(path string) bool { return !encloses(own, path) })
		closure := v.closedAmong(o.Namespace, client, paths)
		all.Paths = append(all.Paths, closure.Paths...)
		all.Whole[own.Ref] = all.Whole[own.Ref] || closure.Whole[own.Ref]
	}
	return all
}

// closedAmong returns what follows from some of the paths that are remembered for a client.
func (v *View) closedAmong(namespace string, client v1alpha1.ObjectName, paths []string) Closure {
	// A full list may have left out a path, and nobody can tell whether that one's resource is gone.
	full := isFull(v.pathsOfClient(namespace, client))
	var outerPaths []string
	below := map[string][]string{}
	for _, path := range withoutRepeats(paths) {
		p := v1alpha1.NestedPath{Client: client, Path: path}
		if (!full && v.anyAt(namespace, p, false)) || v.isReopened(namespace, p) {
			continue
		}
		if outer, ok := v.pathAbove(namespace, p); ok {
			if below[outer.Path] == nil {
				outerPaths = append(outerPaths, outer.Path)
			}
			below[outer.Path] = append(below[outer.Path], path)
		}
	}
	closure := Closure{Whole: map[resolve.Ref]bool{}}
	for _, outerPath := range outerPaths {
		outers := slices.Collect(v.allAt(namespace, v1alpha1.NestedPath{Client: client, Path: outerPath}))
		if full || len(below[outerPath]) > MaxClosedPaths {
			for _, outer := range outers {
				closure.Whole[outer.declaration.Ref] = true
			}
			continue
		}
		for _, path := range below[outerPath] {
			location := outers[0].declaration.Locations[0]
			location.Path = path
			closure.Paths = append(closure.Paths, location)
		}
	}
	return closure
}

// isReopened reports whether a path needs no remembering. Either it is in Audit mode, and has no protection to lose, or
// the resources next above it have taken it over.
func (x *ResourceIndex) isReopened(namespace string, p v1alpha1.NestedPath) bool {
	if x.anyAt(namespace, p, true) {
		return true
	}
	above, ok := x.pathAbove(namespace, p)
	if !ok {
		return false
	}
	for outer := range x.allAt(namespace, above) {
		if !outer.source.Spec.InheritDeletedPaths && !hasPath(outer.declaration.Locations, p.Path) {
			return false
		}
	}
	return true
}

// pathAbove returns the longest other path that a path is within, among those at which its client has a resource.
func (x *ResourceIndex) pathAbove(namespace string, p v1alpha1.NestedPath) (v1alpha1.NestedPath, bool) {
	for _, path := range slices.Backward(pathsAbove(p.Path)) {
		above := v1alpha1.NestedPath{Client: p.Client, Path: path}
		if x.anyAt(namespace, above, false) || x.anyAt(namespace, above, true) {
			return above, true
		}
	}
	return v1alpha1.NestedPath{}, false
}

// allAt yields the resources of a client that have a path, in either mode.
func (x *ResourceIndex) allAt(namespace string, p v1alpha1.NestedPath) iter.Seq[*resourceEntry] {
	return func(yield func(*resourceEntry) bool) {
		for _, audit := range []bool{false, true} {
			for e := range x.at(namespace, p, audit) {
				if !yield(e) {
					return
				}
			}
		}
	}
}
