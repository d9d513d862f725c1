package main

import (
	"fmt"
	"slices"
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/cli/diff"
	"github.com/lanyard-oauth/lanyard/internal/cli/explain"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// inheritingPaths takes the place of "servedBy:" in a resource's manifest.
const inheritingPaths = "inheritDeletedPaths: true, servedBy:"

// withGuarded returns a snapshot of manifests in which the client orders remembers some paths, as in a cluster.
func withGuarded(t *testing.T, d documents, paths ...string) *snapshot.Snapshot {
	t.Helper()
	objects := devtest.Parse(t, d...)
	for _, o := range objects {
		if client, ok := o.Value.(*v1alpha1.OAuthClient); ok && client.Name == "orders" {
			client.Status.GuardedPaths = paths
		}
	}
	settings, err := snapshot.Complete(resolve.Settings{})
	kubetest.Must(t, err)
	s, err := snapshot.FromManifests(objects, settings)
	kubetest.Must(t, err)
	return s
}

func TestDiffShowsInheritedPaths(t *testing.T) {
	const anyPath = "calls at the path of any deleted resource below it"
	nested := func(name, path string) string {
		return ours("ProtectedResource", "metadata: {name: "+name+", namespace: shop}, spec: {resource: 'http://orders.shop.svc"+path+"', servedBy: [orders]}")
	}
	inheriting := proxied.with("servedBy:", inheritingPaths)
	withAdmin := append(slices.Clone(inheriting), nested("admin", "/admin"))
	withBoth := append(slices.Clone(withAdmin), nested("keys", "/admin/keys"))
	for name, c := range map[string]struct {
		before, after documents
		closed, want  []string
	}{
		"it is set":                  {before: proxied, after: inheriting, want: []string{anyPath}},
		"it is unset":                {before: inheriting, after: proxied},
		"a path is closed":           {before: proxied, after: inheriting, closed: []string{"/old"}, want: []string{"calls at /old, whose own resource is gone", anyPath}},
		"a resource is deleted":      {before: withAdmin, after: inheriting, want: []string{"calls at /admin, whose own resource is gone"}},
		"another resource is nearer": {before: withBoth, after: withAdmin},
	} {
		report := diff.Compare(withGuarded(t, c.before, c.closed...), withGuarded(t, c.after))
		var got []string
		for _, change := range slices.Concat(report.Gains, report.Losses) {
			got = append(got, change.What)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestExplainKnowsOfClosedPaths(t *testing.T) {
	var tooMany []string
	for n := range catalog.MaxClosedPaths + 1 {
		tooMany = append(tooMany, fmt.Sprint("/old-", n))
	}
	for name, c := range map[string]struct {
		manifests documents
		closed    []string
		cause     string
	}{
		"the path is closed":     {proxied, []string{"/orders"}, v1alpha1.ReasonPathClosed},
		"another path is closed": {proxied, []string{"/orders/77"}, ""},
		"too many are closed":    {proxied, tooMany, v1alpha1.ReasonPathClosed},
		"it is inherited":        {proxied.with("servedBy:", inheritingPaths), []string{"/orders"}, ""},
	} {
		s := withGuarded(t, c.manifests, c.closed...)
		e, err := explain.Explain(s, explain.Request{
			OAuthClient: resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: "shop", Name: "web"},
			Resource:    "http://orders.shop.svc/orders/7",
			PodsIn:      func(namespace string) ([]manifest.Object, error) { return s.WorkloadsIn(namespace), nil },
			ServicesIn:  func(namespace string) ([]corev1.Service, error) { return s.DeclaredServices(namespace), nil },
		})
		kubetest.Must(t, err)
		if e.Steps[len(e.Steps)-1].Cause != c.cause || (c.cause == "") != (e.Result == explain.Passed) {
			t.Errorf("%s: want the cause %q:\n%s", name, c.cause, e.Text())
		}
	}
}
