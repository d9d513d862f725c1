package routes

import (
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// A pod may keep an answer for at most longestKept, which also bounds how long it calls after losing its client.
const (
	longestKept  = time.Second
	shortestKept = 100 * time.Millisecond
)

// Extent says how far an answer of Locate holds, so that a pod need not ask about every call.
type Extent struct {
	// Within is a path at and below which every URL has the same answer. If it is empty, only the one path has.
	Within string
	// For is the time that the answer has left.
	For time.Duration
}

// ExtentOf returns the extent of what Locate has just found for a target. It ends where a route of a rival begins.
func (f *Finder) ExtentOf(c identity.Client, rivals []identity.Client, target uri.Location, found Located) Extent {
	routes, age, known := f.cache.answer(originID(c, found.At))
	if !known || issuerapi.Match(routes, target.Path).Resource != found.Resource {
		return Extent{}
	}
	extent := Extent{For: min(max(routesFresh-age, shortestKept), longestKept)}
	if found.At != target { // A resource at http would go before this one at https.
		atPlain, _, known := f.cache.answer(originID(c, target))
		if !known {
			return extent
		}
		routes = slices.Concat(routes, atPlain)
	}
	for _, rival := range rivals {
		for _, at := range slices.Compact([]uri.Location{target, found.At}) {
			theirs, _, known := f.cache.answer(originID(rival, at))
			if !known {
				return extent
			}
			routes = slices.Concat(routes, theirs)
		}
	}
	extent.Within = uniformPrefix(routes, target.Path)
	return extent
}

// uniformPrefix returns the shortest prefix of a path below which no route begins, or "" if there is none.
func uniformPrefix(routes []issuerapi.Route, path string) string {
	for end := 0; end <= len(path); end++ {
		if end < len(path) && path[end] != '/' {
			continue
		}
		prefix := path[:end]
		mayBeginBelow := func(route issuerapi.Route) bool {
			if route.Closed() {
				return route.Depth > strings.Count(prefix, "/")
			}
			return strings.HasPrefix(strings.TrimSuffix(route.Path, "/"), prefix+"/")
		}
		if !slices.ContainsFunc(routes, mayBeginBelow) {
			return prefix + "/"
		}
	}
	return ""
}
