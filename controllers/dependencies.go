package controllers

import (
	"context"

	appsv1 "k8s.io/api/apps/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	"sigs.k8s.io/controller-runtime/pkg/builder"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"
	"sigs.k8s.io/controller-runtime/pkg/predicate"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// A verdict knows only specs. This file has what else a client or a resource waits for.

func issuerHasKeys(i *v1alpha1.InstanceIssuer) bool { return i.Status.JWKS != "" }

func serverHasKeys(s *v1alpha1.AuthorizationServer) bool { return s.Status.JWKS != "" }

func serving(d *appsv1.Deployment) bool { return d.Status.AvailableReplicas > 0 }

// flips lets through the updates that change what test says.
func flips[P client.Object](test func(P) bool) predicate.Predicate {
	return predicate.Funcs{UpdateFunc: func(e event.UpdateEvent) bool { return test(e.ObjectOld.(P)) != test(e.ObjectNew.(P)) }}
}

func watchServers(b *builder.Builder, q *queue) *builder.Builder {
	return b.Watches(&v1alpha1.AuthorizationServer{}, wakeAll(q), builder.WithPredicates(flips(serverHasKeys))).
		Watches(&appsv1.Deployment{}, wakeAll(q), builder.WithPredicates(flips(serving)))
}

func awaiting(ref resolve.Ref, lack string) *resolve.Problem {
	return problemf(v1alpha1.ReasonDependencyMissing, "%s has no %s yet; its status says why", ref, lack)
}

func (o *Operator) awaitIssuer(ctx context.Context, p *pass, issuer *resolve.Issuer) error {
	var object v1alpha1.InstanceIssuer
	err := o.cached.Get(ctx, client.ObjectKey{Name: issuer.Ref.Name}, &object)
	if client.IgnoreNotFound(err) != nil {
		return err
	}
	if !issuerHasKeys(&object) {
		p.blocked(awaiting(issuer.Ref, "keys"))
	}
	return nil
}

// awaitServer holds an object back until its server serves. One that is Ready stays so while the server's pod is
// replaced, or each restart would rewrite every client and resource of the cluster twice.
func (o *Operator) awaitServer(ctx context.Context, p *pass, server *resolve.Server, last v1alpha1.Status) error {
	if server.External != nil {
		return nil
	}
	var object v1alpha1.AuthorizationServer
	var deployment appsv1.Deployment
	if err := o.cached.Get(ctx, client.ObjectKey{Name: server.Ref.Name}, &object); client.IgnoreNotFound(err) != nil {
		return err
	}
	if err := o.cached.Get(ctx, o.key(names.ServerService(server.Ref.Name)), &deployment); client.IgnoreNotFound(err) != nil {
		return err
	}
	settled := last.ObservedGeneration == p.object.GetGeneration() && meta.IsStatusConditionTrue(last.Conditions, v1alpha1.ConditionReady)
	if !serverHasKeys(&object) {
		p.blocked(awaiting(server.Ref, "keys"))
	} else if !settled && !serving(&deployment) {
		p.blocked(awaiting(server.Ref, "pod that serves"))
	}
	return nil
}
