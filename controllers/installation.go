package controllers

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"reflect"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// +kubebuilder:rbac:namespace=lanyard-system,groups="",resources=configmaps,verbs=get;list;watch;create;update

// installation owns what exists without any custom resource.
var installation = owner{ref: resolve.Ref{Kind: "Installation", Name: "lanyard"}}

func (o *Operator) addInstallation() error {
	q := o.newQueue(nil)
	return o.newController(installation.ref.Kind, q, &corev1.Secret{}, &corev1.ConfigMap{}).
		Named("installation").
		WatchesMetadata(&corev1.Secret{}, handler.EnqueueRequestsFromMapFunc(func(_ context.Context, secret client.Object) []reconcile.Request {
			if !isServing(secret) { // The bundle and a rotation of the CA depend on what the servers serve.
				return nil
			}
			return []reconcile.Request{requestFor(installation.ref)}
		})).
		WatchesRawSource(source.Func(func(_ context.Context, work workqueue.TypedRateLimitingInterface[reconcile.Request]) error {
			work.Add(requestFor(installation.ref))
			return nil
		})).
		Complete(reconcile.Func(func(ctx context.Context, _ reconcile.Request) (reconcile.Result, error) {
			if !closed(ctx, o.begun) {
				return reconcile.Result{}, nil
			}
			p := &pass{owner: installation}
			err := errors.Join(o.recordIdentity(ctx, o.knowsIdentityFormat), o.syncInstallationTLS(ctx, p))
			if lostRace(err) || ctx.Err() != nil {
				return reconcile.Result{RequeueAfter: raceDelay}, nil
			}
			err = p.failed(err)
			q.wakeAt(requestFor(installation.ref), p.due)
			o.reportInstallation(ctx, cmp.Or(p.problem, p.warning))
			if err != nil {
				return reconcile.Result{}, err
			}
			return reconcile.Result{RequeueAfter: p.poll}, nil
		}))
}

func (o *Operator) syncInstallationTLS(ctx context.Context, p *pass) error {
	serving, err := o.listServing(ctx)
	if err != nil {
		return err
	}
	ca, err := o.syncCA(ctx, p, serving)
	if err != nil {
		return err
	}
	if err := o.syncBundle(ctx, ca, serving); err != nil {
		return err
	}
	identity, err := url.Parse(o.options.Settings.IdentityURL)
	if err != nil {
		return err
	}
	_, err = o.syncTLS(ctx, p, ca, listener{
		secret: names.IssuerTLS, service: names.Issuer, identifier: identity.Hostname(),
		source: o.options.IssuerTLS, field: "the chart's issuer.tls.issuerRef",
	})
	return err
}

// reportInstallation shows a problem on the InstanceIssuers, since the installation has no status of its own.
func (o *Operator) reportInstallation(ctx context.Context, problem *resolve.Problem) {
	if reflect.DeepEqual(o.installationProblem.Swap(problem), problem) {
		return
	}
	if problem != nil {
		o.options.Log.Error("the installation is not in order", "reason", problem.Reason, "message", problem.Message)
	}
	o.issuers.wake(o.issuers.all(ctx)...)
}
