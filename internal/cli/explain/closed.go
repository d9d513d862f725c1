package explain

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// checkNotClosed fails if a resource's pods refuse the call because a resource below it has been deleted.
func (x asker) checkNotClosed(ref resolve.Ref) bool {
	closed := x.Catalog.View().ClosedBelow(x.Objects[ref].(*v1alpha1.ProtectedResource))
	if closed.Whole[ref] {
		return x.fail(v1alpha1.ReasonPathClosed, &Fix{Advice: "To serve their paths by its own rules, its owner can set spec.inheritDeletedPaths."},
			"too many resources below %s have been deleted, so all its requests are refused", ref)
	}
	called, err := uri.Parse(x.Resource)
	at := slices.IndexFunc(closed.Paths, func(l uri.Location) bool { return uri.PathWithin(called.Path, l.Path) })
	if err != nil || at < 0 { // A resource's name has no path.
		return true
	}
	fix := &Fix{Advice: "Create it again. Or, to serve that path by the rules of " + ref.String() + ", add the URL to its spec.urls."}
	return x.fail(v1alpha1.ReasonPathClosed, fix, "the ProtectedResource at %s is gone, so requests there are refused", closed.Paths[at])
}
