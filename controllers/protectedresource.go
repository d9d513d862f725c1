package controllers

import (
	"context"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// resourceReconciler reports whether tokens can be issued for a ProtectedResource, and remembers the paths that are
// nested in its own.
type resourceReconciler struct{ dependencies dependencies }

func (r resourceReconciler) register(loop controlLoop) error {
	c := newKindController(loop, loop.newQueue(&v1alpha1.ProtectedResourceList{}), r.sync)
	loop.catalog.Subscribe(func(refs []resolve.Ref) {
		for _, ref := range refs {
			if ref.Kind != v1alpha1.KindProtectedResource && ref.Kind != v1alpha1.KindOAuthClient {
				continue
			}
			for _, outer := range loop.catalog.View().Enclosing(ref) {
				c.queue.wake(requestFor(outer))
			}
		}
	})
	return watchServers(c.watch(), c.queue).Complete(c)
}

func (r resourceReconciler) sync(ctx context.Context, t target, object *v1alpha1.ProtectedResource) outcome {
	object.Status.NestedPaths = t.view.NestedPaths(object)
	object.Status.Issuer = ""
	server := t.view.Server(string(object.Spec.AuthorizationServer))
	if t.verdict.Problem != nil || server == nil {
		return unresolved
	}
	object.Status.Issuer = server.Issuer
	ready := outcome{message: "tokens can be issued for it"}.and(closedPaths(t, object))
	return ready.and(r.dependencies.server(ctx, server, object.Generation, object.Status.Status))
}

// closedPaths names the first closed path below a resource, or says that there are too many to serve it at all.
func closedPaths(t target, object *v1alpha1.ProtectedResource) outcome {
	closed := t.view.ClosedBelow(object)
	switch {
	case closed.Whole[t.ref]:
		return outcome{problem: problemf(v1alpha1.ReasonPathClosed,
			"too many paths below it have had a ProtectedResource of their own (at most %d can be closed), so all its requests are refused; "+
				"to serve the paths of the deleted ones by this one's rules, set spec.inheritDeletedPaths", catalog.MaxClosedPaths)}
	case len(closed.Paths) > 0:
		return outcome{warning: problemf(v1alpha1.ReasonPathClosed,
			"the ProtectedResource at %s is gone, so requests there are refused; to serve them by this one's rules, add that URL to spec.urls, "+
				"or set spec.inheritDeletedPaths for all such paths", closed.Paths[0])}
	}
	return outcome{}
}
