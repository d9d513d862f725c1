package controllers

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/url"
	"reflect"
	"sync/atomic"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/handler"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"
	"sigs.k8s.io/controller-runtime/pkg/source"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/controllers/certs"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// +kubebuilder:rbac:namespace=lanyard-system,groups="",resources=configmaps,verbs=get;list;watch;create;update

// installation owns what exists without any custom resource.
var installation = owner{ref: resolve.Ref{Kind: "Installation", Name: "lanyard"}}

// installationReconciler keeps the identity record, the two CAs, and the certificates of the issuer and the scraper.
type installationReconciler struct {
	identity  identityRecord
	ca        caStore
	workloads workloadCAStore
	serving   servingCertificates
	health    *installationHealth
	settings  resolve.Settings
	issuerTLS *v1alpha1.CertificateSource
}

func (r installationReconciler) register(loop controlLoop) error {
	q := loop.newQueue(nil)
	return loop.newController(installation.ref.Kind, q, &corev1.Secret{}, &corev1.ConfigMap{}, &rbacv1.Role{}, &rbacv1.RoleBinding{}).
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
			if !waitFor(ctx, loop.leading) {
				return reconcile.Result{}, nil
			}
			recordErr := r.identity.write(ctx, checkIdentityFormat)
			out := r.syncTLS(ctx).and(r.workloads.sync(ctx))
			out.err = errors.Join(recordErr, out.err)
			if lostRace(out.err) || ctx.Err() != nil {
				return reconcile.Result{RequeueAfter: raceDelay}, nil
			}
			out = out.settle()
			q.wakeAt(requestFor(installation.ref), out.due)
			r.health.report(ctx, cmp.Or(out.problem, out.warning))
			return out.result()
		}))
}

func (r installationReconciler) syncTLS(ctx context.Context) outcome {
	identity, err := url.Parse(r.settings.IdentityURL)
	if err != nil {
		return failed(err)
	}
	ca, due, err := r.ca.sync(ctx)
	if err != nil {
		return outcome{err: err, due: due}
	}
	_, out := r.serving.sync(ctx, installation, ca, listener{
		Listener: certs.Listener{Service: names.Issuer, Namespace: r.settings.Namespace, ClusterDomain: r.settings.ClusterDomain, Identifier: identity.Hostname()},
		secret:   names.IssuerTLS, source: r.issuerTLS, field: "the chart's issuer.tls.issuerRef",
	})
	return out.and(outcome{due: due}).and(r.syncScraper(ctx, ca))
}

// syncScraper keeps the client certificate with which Prometheus reads the metrics of proxies.
func (r installationReconciler) syncScraper(ctx context.Context, ca certs.Authority) (out outcome) {
	secret, err := load[corev1.Secret](ctx, r.ca.objects, installation, names.ScraperTLS)
	if err != nil {
		return failed(err)
	}
	err = r.ca.objects.save(ctx, installation, secret, func() (err error) {
		out.due, err = certs.RenewScraper(secret, ca, r.ca.clock.Now())
		return err
	})
	return failed(err).and(out)
}

// installationHealth carries the installation's problem to the InstanceIssuers, since it has no status of its own.
type installationHealth struct {
	problem atomic.Pointer[resolve.Problem]
	issuers *queue
	log     *slog.Logger
}

// report sets the problem, which may be nil, and wakes the InstanceIssuers if it changed.
func (h *installationHealth) report(ctx context.Context, problem *resolve.Problem) {
	if reflect.DeepEqual(h.problem.Swap(problem), problem) {
		return
	}
	if problem != nil {
		h.log.Error("the installation is not in order", "reason", problem.Reason, "message", problem.Message)
	}
	h.issuers.wake(h.issuers.all(ctx)...)
}
