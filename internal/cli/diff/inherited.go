package diff

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// inheritedChanges returns the gains from a resource's spec.inheritDeletedPaths. other is nil if the resource is new.
// Unsetting that field closes nothing, and so is no loss.
func (c comparison) inheritedChanges(t, other *target) []Change {
	if c.losses || !t.spec.InheritDeletedPaths {
		return nil
	}
	var changes []Change
	for _, path := range c.inheritedPaths(t) {
		changes = append(changes, Change{Kind: KindResource, Who: itsCallers, What: "calls at " + path + ", whose own resource is gone"})
	}
	if other == nil || !other.spec.InheritDeletedPaths {
		changes = append(changes, Change{
			Kind: KindResource, Who: itsCallers, What: "calls at the path of any deleted resource below it",
			Uncertain: "inheritDeletedPaths opens each such path, now or later",
		})
	}
	return changes
}

// inheritedPaths returns the paths that fall to a resource, and that were closed or had their own resource before.
func (c comparison) inheritedPaths(t *target) []string {
	ref := t.resource.Ref
	before := c.to.Catalog.View()
	var paths []string
	for _, client := range t.spec.ServedBy {
		places := before.Closed(ref.Namespace, string(client)).Paths
		for _, declared := range before.AssignedTo(ref.Namespace, string(client)) {
			if declared.Ref != ref {
				places = append(places, declared.Locations...)
			}
		}
		served := c.from.Catalog.View().AssignedTo(ref.Namespace, string(client))
		for _, place := range places {
			heirs, length := uri.LongestMatch(place.Path, served, declaredPaths)
			if length < len(place.Path) && slices.ContainsFunc(heirs, func(d resolve.Declaration) bool { return d.Ref == ref }) {
				paths = append(paths, place.Path)
			}
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(paths)))
}

func declaredPaths(declared resolve.Declaration) []string {
	var paths []string
	for _, l := range declared.Locations {
		paths = append(paths, l.Path)
	}
	return paths
}
