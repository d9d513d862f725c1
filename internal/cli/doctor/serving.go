package doctor

import (
	"context"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// checkServing finds the resources whose calls reach no pod, or no verifier.
func (e *examiner) checkServing(ctx context.Context) error {
	var namespace check.Namespace
	read := ""
	for _, ref := range e.refsInScope(v1alpha1.KindProtectedResource) { // They are in the order of their namespaces.
		if ref.Namespace != read {
			services, err := snapshot.ListServices(ctx, e.Client, ref.Namespace)
			if err != nil {
				return err
			}
			pods, err := snapshot.NewPods(e.Client).In(ctx, ref.Namespace)
			if err != nil {
				return err
			}
			namespace = check.NewNamespace(services, pods)
			read = ref.Namespace
		}
		resource := e.snapshot.Objects[ref].(*v1alpha1.ProtectedResource)
		for _, name := range resource.Spec.ServedBy {
			client := resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: ref.Namespace, Name: string(name)}
			if e.snapshot.Objects[client] == nil && e.snapshot.Sees(client.Kind, client.Namespace) {
				e.record(Warning, "Create it, or correct the name: "+editCommand(ref), "%s: its servedBy names %s, which does not exist", ref, client)
			}
		}
		for _, problem := range namespace.Problems(e.snapshot.Catalog.View(), resource) {
			e.record(Warning, "Do as that says, after a look at: kubectl -n "+ref.Namespace+" get services,pods", "%s: %s", ref, problem)
		}
	}
	if !e.snapshot.Sees(v1alpha1.KindProtectedResource, e.scope) {
		e.record(Unknown, "Name your own namespace with -n.", "you may not list the ProtectedResources")
	}
	return nil
}
