package catalog

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// A verifier gives a request to the resource with the longest path. So that a deleted resource's paths do not fall to
// the one above it, whose rules may be looser, that one's status remembers them.

// servedPath is one path of a resource, under one of the clients that serve it.
type servedPath struct {
	namespace string
	client    v1alpha1.ObjectName
	audit     bool
	path      string
	resource  string
}

// Compare orders keys by each field in turn, so that the paths below a path are next to each other.
func (p servedPath) Compare(other servedPath) int {
	if order := cmp.Or(cmp.Compare(p.namespace, other.namespace), cmp.Compare(p.client, other.client)); order != 0 {
		return order
	}
	switch {
	case p.audit == other.audit:
		return cmp.Or(cmp.Compare(p.path, other.path), cmp.Compare(p.resource, other.resource))
	case p.audit:
		return 1
	}
	return -1
}

func (e *resourceEntry) servedPaths() []servedPath {
	var keys []servedPath
	for _, client := range e.source.Spec.ServedBy {
		for _, l := range e.declaration.Locations {
			keys = append(keys, servedPath{namespace: e.source.Namespace, client: client, audit: e.declaration.Audit, path: l.Path, resource: e.source.Name})
		}
	}
	return keys
}

// at yields the resources of a client that have a path, and are in Audit mode or are not.
func (x *ResourceIndex) at(namespace string, p v1alpha1.NestedPath, audit bool) iter.Seq[*resourceEntry] {
	return func(yield func(*resourceEntry) bool) {
		start := servedPath{namespace: namespace, client: p.Client, audit: audit, path: p.Path}
		for key, e := range x.byPath.from(start) {
			if key.resource = ""; key != start || !yield(e) {
				return
			}
		}
	}
}

// anyAt reports whether at yields a resource.
func (x *ResourceIndex) anyAt(namespace string, p v1alpha1.NestedPath, audit bool) bool {
	for range x.at(namespace, p, audit) {
		return true
	}
	return false
}

// enforcedBelow yields the paths below a path at which a client has a resource that is not in Audit mode, in order.
// It steps over the resources that share a path.
func (x *ResourceIndex) enforcedBelow(namespace string, client v1alpha1.ObjectName, path string) iter.Seq[string] {
	prefix := strings.TrimSuffix(path, "/") + "/"
	return func(yield func(string) bool) {
		for start := prefix; ; {
			key, ok := x.byPath.first(servedPath{namespace: namespace, client: client, path: start})
			if !ok || key.namespace != namespace || key.client != client || key.audit || !strings.HasPrefix(key.path, prefix) || !yield(key.path) {
				return
			}
			start = key.path + "\x00"
		}
	}
}

// NestedPaths returns what belongs in a resource's status.nestedPaths: the paths there that are still below its own, and
// then those that its clients remember, and those of their other resources.
func (v *View) NestedPaths(o *v1alpha1.ProtectedResource) []v1alpha1.NestedPath {
	own := resolve.DeclarationOf(o, v.Settings())
	var nested []v1alpha1.NestedPath
	seen := map[v1alpha1.NestedPath]bool{}
	// add keeps a path if it belongs, and reports whether there is room for more.
	add := func(p v1alpha1.NestedPath) bool {
		if !seen[p] && encloses(own, p.Path) && slices.Contains(o.Spec.ServedBy, p.Client) && !v.isReopened(o.Namespace, p) {
			nested = append(nested, p)
		}
		seen[p] = true
		return len(nested) < v1alpha1.MaxNestedPaths
	}
	for _, p := range o.Status.NestedPaths {
		if !add(p) {
			return nested
		}
	}
	for _, client := range o.Spec.ServedBy {
		for _, path := range v.pathsOfClient(o.Namespace, client) {
			if !add(v1alpha1.NestedPath{Client: client, Path: path}) {
				return nested
			}
		}
		for _, l := range own.Locations {
			for path := range v.enforcedBelow(o.Namespace, client, l.Path) {
				if !add(v1alpha1.NestedPath{Client: client, Path: path}) {
					return nested
				}
			}
		}
	}
	return nested
}

// Enclosing returns the resources whose nested paths may change with a resource or a client, which may have been deleted.
func (x *ResourceIndex) Enclosing(ref resolve.Ref) []resolve.Ref {
	var found []resolve.Ref
	for other := range inNamespace(&x.withNested, ref.Namespace) {
		found = append(found, other)
	}
	e := x.resources.get(ref)
	if e == nil {
		return found
	}
	for _, inner := range e.servedPaths() {
		for _, path := range pathsAbove(inner.path) {
			for _, audit := range []bool{false, true} {
				for outer := range x.at(ref.Namespace, v1alpha1.NestedPath{Client: inner.client, Path: path}, audit) {
					if encloses(outer.declaration, inner.path) {
						found = append(found, outer.declaration.Ref)
					}
				}
			}
		}
	}
	return found
}

// Serving returns the clients that a resource's servedBy names, or none if it has been deleted.
func (x *ResourceIndex) Serving(ref resolve.Ref) []resolve.Ref {
	var clients []resolve.Ref
	if e := x.resources.get(ref); e != nil {
		for _, name := range e.source.Spec.ServedBy {
			clients = append(clients, resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: ref.Namespace, Name: string(name)})
		}
	}
	return clients
}

// pathsAbove returns each other path that a path is within, as uri.PathWithin has it: with and without a final slash.
// The shortest comes first.
func pathsAbove(path string) []string {
	var above []string
	for n := range len(path) {
		if path[n] == '/' {
			above = append(above, path[:n], path[:n+1])
		}
	}
	return slices.DeleteFunc(append(above, path+"/"), func(p string) bool { return p == path })
}

// encloses reports whether a path is below one of a resource's, and is not one of them.
func encloses(outer resolve.Declaration, path string) bool {
	above := func(l uri.Location) bool { return uri.PathWithin(path, l.Path) }
	return slices.ContainsFunc(outer.Locations, above) && !hasPath(outer.Locations, path)
}

func hasPath(locations []uri.Location, path string) bool {
	return slices.ContainsFunc(locations, func(l uri.Location) bool { return l.Path == path })
}
