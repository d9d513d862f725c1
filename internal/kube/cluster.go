package kube

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	utilruntime "k8s.io/apimachinery/pkg/util/runtime"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/cache"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Cluster is what the issuer and the server know of the cluster.
type Cluster struct {
	Catalog *catalog.Catalog
	Pods    *Pods
}

// Run watches the cluster, calls serve once all that exists has been seen, and ends when that returns. The watches
// outlast ctx, so that requests which are being drained are still judged by current facts.
func Run(ctx context.Context, config *rest.Config, settings resolve.Settings, serve func(Cluster) error) error {
	scheme, err := Scheme()
	if err != nil {
		return err
	}
	mapper, err := staticMapper(scheme)
	if err != nil {
		return err
	}
	config = redialing(config)
	informers, err := cache.New(config, cache.Options{Scheme: scheme, Mapper: mapper, DefaultTransform: trim})
	if err != nil {
		return fmt.Errorf("connecting to the API server: %w", err)
	}
	cluster := Cluster{Catalog: catalog.New(settings)}
	waitForCatalog, err := Feed(ctx, informers, cluster.Catalog)
	if err != nil {
		return err
	}
	if cluster.Pods, err = NewPods(config); err != nil {
		return err
	}

	watching, stop := context.WithCancel(context.WithoutCancel(ctx))
	var group errgroup.Group
	group.Go(func() error { return informers.Start(watching) })
	group.Go(func() error {
		cluster.Pods.Run(watching)
		return nil
	})
	group.Go(func() error {
		defer stop()
		if waitForCatalog(ctx) == nil && toolscache.WaitForCacheSync(ctx.Done(), cluster.Pods.Synced) {
			return serve(cluster)
		}
		return nil
	})
	return group.Wait()
}

// trim drops the larger parts of an object that a Catalog does not read. A tenant chooses the size of most of them.
func trim(object any) (any, error) {
	if o, ok := object.(metav1.Object); ok {
		o.SetManagedFields(nil)
		o.SetAnnotations(nil)
		o.SetOwnerReferences(nil)
		o.SetFinalizers(nil)
	}
	switch o := object.(type) {
	case *v1alpha1.OAuthClient:
		o.Labels = nil
		o.Status = v1alpha1.OAuthClientStatus{
			Status:          v1alpha1.Status{ObservedGeneration: o.Status.ObservedGeneration},
			JWKS:            o.Status.JWKS,
			KeyReplacements: o.Status.KeyReplacements,
			GuardedPaths:    o.Status.GuardedPaths,
		}
	case *v1alpha1.ProtectedResource:
		o.Labels = nil
		o.Status = v1alpha1.ProtectedResourceStatus{NestedPaths: o.Status.NestedPaths}
	case *v1alpha1.InstanceRevocation:
		o.Labels = nil
		o.Status = v1alpha1.InstanceRevocationStatus{}
	}
	return object, nil
}

const redialInterval = time.Second

// redialing returns a configuration whose watches wait for an API server that cannot be reached. An informer that saw
// each failure would back off for up to a minute, and for another before it lists again, and miss revocations meanwhile.
// It still backs off from an API server that answers with an error.
func redialing(config *rest.Config) *rest.Config {
	config = rest.CopyConfig(config)
	config.Wrap(func(next http.RoundTripper) http.RoundTripper { return redialer{next: next} })
	return config
}

// redialer retries a watch request until its connection can be made.
type redialer struct{ next http.RoundTripper }

// WrappedRoundTripper lets client-go reach the connections beneath.
func (d redialer) WrappedRoundTripper() http.RoundTripper { return d.next }

func (d redialer) RoundTrip(r *http.Request) (*http.Response, error) {
	for first := true; ; first = false {
		response, err := d.next.RoundTrip(r)
		failure, isNetwork := errors.AsType[*net.OpError](err)
		if !isNetwork || failure.Op != "dial" || r.URL.Query().Get("watch") != "true" {
			return response, err
		}
		if first {
			utilruntime.HandleErrorWithContext(r.Context(), err, "waiting for the API server", "path", r.URL.Path)
		}
		select {
		case <-time.After(wait.Jitter(redialInterval, 0.5)):
		case <-r.Context().Done():
			return nil, r.Context().Err()
		}
	}
}
