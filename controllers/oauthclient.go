package controllers

import (
	"context"
	"encoding/json"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// clientReconciler publishes an OAuthClient's ID and metadata document, keeps its keys if it has any, and remembers
// the nested paths of its resources.
type clientReconciler struct {
	keyrings     keyrings
	dependencies dependencies
}

// register watches keys too. That lists every key Secret at the start, which sweeps away those of clients deleted meanwhile.
func (r clientReconciler) register(loop controlLoop) error {
	c := newKindController(loop, loop.newQueue(&v1alpha1.OAuthClientList{}), r.sync)
	c.cleanUp = r.keyrings.remove
	loop.catalog.Subscribe(func(refs []resolve.Ref) {
		for _, ref := range refs {
			for _, client := range loop.catalog.View().Serving(ref) {
				c.queue.wake(requestFor(client))
			}
		}
	})
	return watchServers(c.watch(keyKinds()...), c.queue).
		Watches(&v1alpha1.InstanceIssuer{}, wakeAll(c.queue), whenChanged(hasKeys)).
		Watches(&v1alpha1.ClientAttester{}, wakeAll(c.queue), whenChanged(hasKeys)).
		Complete(c)
}

func (r clientReconciler) sync(ctx context.Context, t target, object *v1alpha1.OAuthClient) outcome {
	status := &object.Status
	status.ClientID = t.view.Settings().ClientID(object.Namespace, object.Name)
	status.Document = ""
	status.GuardedPaths = t.view.GuardedPaths(object)
	resolved := t.view.Client(object.Namespace, object.Name)
	if resolved == nil {
		return unresolved
	}
	document, err := json.MarshalIndent(resolved.Document, "", "  ")
	if err != nil {
		return failed(err)
	}
	status.ClientID = resolved.ID
	status.Document = string(document)
	out := outcome{message: "it can get tokens"}
	if resolved.Server.External != nil {
		out.message = "it can get tokens if " + resolved.Server.Issuer + " knows its client ID"
	}

	if resolved.KeyPolicy != nil {
		stored, keysOutcome := r.keyrings.rotate(ctx, t.owner, status.JWKS, *resolved.KeyPolicy)
		status.JWKS = stored.jwks
		out = out.and(keysOutcome)
	} else {
		status.JWKS = ""
		out.err = r.keyrings.remove(ctx, t.owner)
	}
	if out.err != nil {
		return out
	}
	if workload := resolved.Workload; workload != nil {
		if workload.Attester != nil {
			out = out.and(r.dependencies.keys(ctx, workload.Attester.Ref, &v1alpha1.ClientAttester{}))
		}
		out = out.and(r.dependencies.keys(ctx, workload.Issuer.Ref, &v1alpha1.InstanceIssuer{}))
	}
	return out.and(r.dependencies.server(ctx, resolved.Server, object.Generation, status.Status))
}
