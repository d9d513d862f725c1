package controllers

import (
	"context"
	"errors"
	"net/url"
	"reflect"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/client-go/util/workqueue"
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
			o.reportInstallation(ctx, p.problem)
			if err != nil {
				return reconcile.Result{}, err
			}
			return reconcile.Result{RequeueAfter: p.poll}, nil
		}))
}

func (o *Operator) syncInstallationTLS(ctx context.Context, p *pass) error {
	ca, err := o.syncCA(ctx)
	if err != nil {
		return err
	}
	if _, err := ensure(ctx, o, installation, names.CA, func(bundle *corev1.ConfigMap) error {
		bundle.Data = map[string]string{names.CAFile: string(ca.certificate)}
		return nil
	}); err != nil {
		return err
	}
	identity, err := url.Parse(o.options.Settings.IdentityURL)
	if err != nil {
		return err
	}
	return o.syncCertificate(ctx, p, ca, names.IssuerTLS, o.hosts(names.Issuer, identity.Hostname()))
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
