package catalog

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// A resource that is deleted and created again loses its status, so the client that serves it remembers its nested paths
// too. Each fills its list from the other's. Where both are replaced at once, the Catalog carries the client's list over.

const (
	// maxGuardedBytes bounds the text of a client's list. A pod cannot be told of as many resources as would fill it.
	maxGuardedBytes = 256 << 10
	// maxFormerBytes bounds what is kept of a namespace's deleted clients, each of which counts formerOverhead beside its
	// paths. The oldest go first.
	maxFormerBytes = 1 << 20
	formerOverhead = 512
)

// formerClient is an OAuthClient that was deleted while it had guarded paths.
type formerClient struct {
	name  string
	paths []string
}

// GuardedPaths returns what belongs in a client's status.guardedPaths: the paths that are remembered and have not been
// reopened, and then those that are now nested.
func (v *View) GuardedPaths(o *v1alpha1.OAuthClient) []string {
	client := v1alpha1.ObjectName(o.Name)
	paths := slices.Concat(o.Status.GuardedPaths, v.rememberedPaths(o.Namespace, client))
	searched := map[string]bool{}
	for _, outer := range v.assigned(o.Namespace, o.Name) {
		for _, l := range outer.declaration.Locations {
			if searched[l.Path] {
				continue
			}
			searched[l.Path] = true
			for path := range v.enforcedBelow(o.Namespace, client, l.Path) {
				if path != l.Path {
					paths = append(paths, path)
				}
			}
		}
	}
	paths = slices.DeleteFunc(withoutRepeats(paths), func(path string) bool {
		return v.isReopened(o.Namespace, v1alpha1.NestedPath{Client: client, Path: path})
	})

	// A path with no resource above it is kept in case that one comes back, unless its room is needed.
	count, size := len(paths), sizeOf(paths)
	var kept []string
	keptSize := 0
	for _, path := range paths {
		_, nested := v.pathAbove(o.Namespace, v1alpha1.NestedPath{Client: client, Path: path})
		switch {
		case !nested && reachesLimit(count, size):
			count--
			size -= len(path)
		case !reachesLimit(len(kept), keptSize):
			kept = append(kept, path)
			keptSize += len(path)
		}
	}
	return kept
}

// rememberedPaths returns the paths that a client or any of its resources remembers, some more than once.
func (v *View) rememberedPaths(namespace string, client v1alpha1.ObjectName) []string {
	paths := v.pathsOfClient(namespace, client)
	for _, outer := range v.assigned(namespace, string(client)) {
		paths = append(paths, pathsIn(outer.source, client)...)
	}
	return paths
}

// pathsOfClient returns a copy of the guarded paths of a client, and of those that it has yet to take over from a deleted
// one of its name.
func (v *View) pathsOfClient(namespace string, client v1alpha1.ObjectName) []string {
	var paths []string
	for _, former := range v.formerClients.get(namespaceRef(namespace)) {
		if former.name == string(client) {
			paths = append(paths, former.paths...)
		}
	}
	if e := v.clientNamed(namespace, string(client)); e != nil {
		paths = append(paths, e.source.Status.GuardedPaths...)
	}
	return paths
}

// pathsIn returns the paths of one client in a resource's status.
func pathsIn(o *v1alpha1.ProtectedResource, client v1alpha1.ObjectName) []string {
	var paths []string
	for _, p := range o.Status.NestedPaths {
		if p.Client == client {
			paths = append(paths, p.Path)
		}
	}
	return paths
}

// carryPaths keeps the guarded paths of a client that is deleted, until the operator has written the status of a new one
// of that name. current is nil for a deletion.
func (u *update) carryPaths(ref resolve.Ref, current *v1alpha1.OAuthClient) {
	namespace := namespaceRef(ref.Namespace)
	old := u.before.clients.get(ref)
	written := current != nil && current.Status.ObservedGeneration > 0
	deleted := old != nil && (current == nil || current.UID != old.source.UID)
	if (!written && !deleted) || u.before.namespaces.get(namespace) == nil {
		return
	}
	former := slices.DeleteFunc(slices.Clone(u.before.formerClients.get(namespace)), func(c formerClient) bool { return c.name == ref.Name })
	if paths := u.before.pathsOfClient(ref.Namespace, v1alpha1.ObjectName(ref.Name)); !written && len(paths) > 0 {
		former = append(former, formerClient{name: ref.Name, paths: withoutRepeats(paths)})
	}
	size := 0
	for n, c := range slices.Backward(former) {
		if size += formerOverhead + sizeOf(c.paths); size > maxFormerBytes {
			former = slices.Clone(former[n+1:])
			break
		}
	}
	if len(former) == 0 {
		u.next.formerClients.delete(namespace)
	} else {
		u.next.formerClients.set(namespace, former)
	}
}

// isFull reports whether a client's list has no room for another path.
func isFull(paths []string) bool { return reachesLimit(len(paths), sizeOf(paths)) }

func reachesLimit(count, size int) bool {
	return count >= v1alpha1.MaxGuardedPaths || size >= maxGuardedBytes
}

func sizeOf(paths []string) int {
	size := 0
	for _, path := range paths {
		size += len(path)
	}
	return size
}

// withoutRepeats keeps the first of each path, in place.
func withoutRepeats(paths []string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(paths, func(path string) bool {
		repeated := seen[path]
		seen[path] = true
		return repeated
	})
}
