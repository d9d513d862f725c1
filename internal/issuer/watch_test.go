package issuer_test

import (
	"context"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/internal/issuer"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func (r request) watched() issuerapi.Watched {
	identity := r.identity()
	return issuerapi.Watched{Pod: identity.Pod, Digest: identity.Digest}
}

func (r request) watch(pods ...issuerapi.Watched) request {
	return r.to(issuerapi.PathWatch, issuerapi.WatchRequest{Pods: pods})
}

func (r request) reports(uids ...string) {
	r.w.Helper()
	var got issuerapi.WatchResponse
	if r.w.must(r.send(&got)); !slices.Equal(got.Changed, uids) {
		r.w.Errorf("changed: %v, want %v", got.Changed, uids)
	}
}

type podsFunc func(context.Context, resolve.PodID) (labels.Set, bool, error)

func (f podsFunc) Live(ctx context.Context, pod resolve.PodID) (labels.Set, bool, error) {
	return f(ctx, pod)
}

func TestWatchTellsOfAChangeWhileItWaits(t *testing.T) {
	for name, change := range map[string]func(*world){
		"revoked":    func(w *world) { w.declare("InstanceRevocation", "leak", "{podName: web}") },
		"no client":  func(w *world) { w.undeclare("OAuthClient", "web") },
		"relabelled": func(w *world) { w.patch(w.pod, `{"metadata":{"labels":{"off":"yes"}}}`) },
		"ended":      func(w *world) { w.finish(w.pod, corev1.PodFailed) },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "{workload: {podSelector: {matchExpressions: [{key: 'off', operator: DoesNotExist}]}}}")
			watched, looks := w.request().watched(), 0
			w.issuer.Pods = podsFunc(func(ctx context.Context, pod resolve.PodID) (labels.Set, bool, error) {
				if pod.UID == watched.UID {
					if looks++; looks == 2 {
						change(w)
					}
				}
				return cluster.Pods.Live(ctx, pod)
			})
			w.request().watch(watched).reports(watched.UID)
			if looks < 2 {
				t.Error("the watch ended before the change")
			}
		})
	}
}

func TestWhoMayWatch(t *testing.T) {
	w, other := newWorld(t, webOwnKeys), newWorld(t, webOnly)
	w.declare("OAuthClient", "strict", webOnly)
	w.eventually(func() error { return w.request().withBody(issuerapi.CredentialsRequest{Client: "strict"}).send(nil) })
	sidecar, theirs := w.request().byAgent(""), other.request().watched()
	w.must(sidecar.watch(theirs).refused(oauth.AccessDenied, "its own pod alone"))
	w.must(sidecar.forPod("").watch(theirs).refused(oauth.InvalidToken, issuer.ErrNoToken))
	w.must(other.request().byAgent("").watch(theirs).refused(oauth.AccessDenied, issuer.ErrNoAgent))
	w.must(w.request().watch(make([]issuerapi.Watched, issuerapi.MaxWatched+1)...).refused(oauth.InvalidRequest, "the limit is"))

	// Another replica has the same digests, and one that drains answers at once.
	own, draining := sidecar.watched(), make(chan struct{})
	close(draining)
	w.restart(func(c *issuer.Config) { c.Draining = draining })
	sidecar.watch(own).reports()
	w.request().watch(theirs).reports()
	own.Digest = "stale"
	sidecar.watch(own).reports(own.UID)
}

func TestSlowAPIServerDelaysAWatchOnce(t *testing.T) {
	w := newWorld(t, webOnly)
	stale := w.request().watched()
	stale.Digest = "stale"
	var waits []bool
	w.issuer.Pods = podsFunc(func(ctx context.Context, pod resolve.PodID) (labels.Set, bool, error) {
		if pod.Name != "unseen" {
			return cluster.Pods.Live(context.WithoutCancel(ctx), pod)
		}
		waits = append(waits, ctx.Err() == nil)
		<-ctx.Done()
		return nil, false, ctx.Err()
	})
	unseen := issuerapi.Watched{Pod: issuerapi.Pod{Name: "unseen"}}
	w.request().watch(unseen, unseen, unseen, stale).reports(stale.UID)
	if len(waits) != 3 || slices.Contains(waits[1:], true) {
		t.Errorf("waited %v, want no wait after the first", waits)
	}
}
