package catalog_test

import (
	"fmt"
	"slices"
	"testing"

	"k8s.io/apimachinery/pkg/types"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// nest is a client app that serves a resource at the root. Its methods stand in for an owner and the operator.
type nest struct {
	*catalog.Catalog
	t     *testing.T
	app   *v1alpha1.OAuthClient
	outer *v1alpha1.ProtectedResource
}

var (
	appRef   = resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: "shop", Name: "app"}
	outerRef = resolve.Ref{Kind: v1alpha1.KindProtectedResource, Namespace: "shop", Name: "api"}
)

func newNest(t *testing.T) *nest {
	n := &nest{Catalog: newCatalog(t, namespace("shop", "")), t: t}
	n.create("first")
	return n
}

// create makes the client and the outer resource, with no status.
func (n *nest) create(uid types.UID) {
	n.app = parse(n.t, client("shop/app", "workload: {serviceAccounts: [app]}"), 0).(*v1alpha1.OAuthClient)
	n.outer = parse(n.t, resource("shop/api", "resource: 'http://api.shop.svc', servedBy: [app, other]"), 0).(*v1alpha1.ProtectedResource)
	n.app.UID = uid
	n.outer.UID = uid
	n.Apply(n.app)
	n.Apply(n.outer)
}

func (n *nest) reconcile() {
	n.app = n.app.DeepCopy()
	n.app.Status.GuardedPaths = n.View().GuardedPaths(n.app)
	n.app.Status.ObservedGeneration = 1
	n.Apply(n.app)
	n.edit(func(o *v1alpha1.ProtectedResource) { o.Status.NestedPaths = n.View().NestedPaths(o) })
}

func (n *nest) edit(change func(*v1alpha1.ProtectedResource)) {
	n.outer = n.outer.DeepCopy()
	change(n.outer)
	n.Apply(n.outer)
}

// add declares resources of app at /part-0 and so on, and has the operator see them.
func (n *nest) add(count int) (parts []resolve.Ref) {
	for i := range count {
		inner := &v1alpha1.ProtectedResource{ObjectMeta: *n.outer.ObjectMeta.DeepCopy(), Spec: *n.outer.Spec.DeepCopy()}
		inner.Name = fmt.Sprint("part-", i)
		inner.Spec.Resource += v1alpha1.ResourceURL("/" + inner.Name)
		inner.Spec.ServedBy = inner.Spec.ServedBy[:1]
		n.Apply(inner)
		ref, _ := resolve.RefOf(inner)
		parts = append(parts, ref)
	}
	n.reconcile()
	return parts
}

func (n *nest) expect(when string, paths int, whole bool) {
	n.t.Helper()
	for name, got := range map[string]catalog.Closure{"pods": n.View().Closed("shop", "app"), "the status": n.View().ClosedBelow(n.outer)} {
		if len(got.Paths) != paths || got.Whole[outerRef] != whole {
			n.t.Fatalf("%s, for %s %d paths are closed, and the whole: %t", when, name, len(got.Paths), got.Whole[outerRef])
		}
	}
}

func TestAPathStaysClosedThroughAnyReplacement(t *testing.T) {
	for name, deleted := range map[string][]resolve.Ref{"both are deleted": {appRef, outerRef}, "the deletions are missed": nil} {
		t.Run(name, func(t *testing.T) {
			n := newNest(t)
			n.Delete(n.add(1)[0])
			for _, uid := range []types.UID{"second", "third"} {
				for _, ref := range deleted {
					n.Delete(ref)
				}
				n.create(uid)
				n.expect("before the operator has seen them", 1, false)
			}
			n.reconcile()
			n.expect("after it has", 1, false)

			n.edit(func(o *v1alpha1.ProtectedResource) { o.Spec.URLs = []v1alpha1.ResourceURL{o.Spec.Resource + "/part-0"} })
			n.reconcile()
			n.edit(func(o *v1alpha1.ProtectedResource) { o.Spec.URLs = nil })
			n.expect("once the path has been in urls", 0, false)
		})
	}
}

func TestANewNamespaceHasNoClosedPaths(t *testing.T) {
	n := newNest(t)
	for _, ref := range append(n.add(1), outerRef, appRef, resolve.Ref{Kind: resolve.KindNamespace, Name: "shop"}) {
		n.Delete(ref)
	}
	n.Apply(parse(t, namespace("shop", ""), 0))
	n.create("second")
	n.expect("in the new one", 0, false)
}

func TestAClientTakesOnThePathsThatOnlyAResourceRemembers(t *testing.T) {
	n := newNest(t)
	n.edit(func(o *v1alpha1.ProtectedResource) {
		o.Status.NestedPaths = []v1alpha1.NestedPath{{Client: "app", Path: "/old"}, {Client: "other", Path: "/theirs"}}
	})
	if got := n.View().GuardedPaths(n.app); !slices.Equal(got, []string{"/old"}) {
		t.Errorf("got %q", got)
	}
}

func TestTooManyClosedPathsCloseTheResourceAbove(t *testing.T) {
	n := newNest(t)
	parts := n.add(catalog.MaxClosedPaths + 2)
	n.expect("while all exist", 0, false)
	for _, ref := range parts[2:] {
		n.Delete(ref)
	}
	n.expect("at the limit", catalog.MaxClosedPaths, false)
	n.Delete(parts[1])
	n.expect("past it", 0, true)
	if !n.View().Closed("shop", "other").Whole[outerRef] {
		t.Error("its other client still serves it")
	}

	n.edit(func(o *v1alpha1.ProtectedResource) { o.Spec.InheritDeletedPaths = true })
	n.expect("with inheritDeletedPaths", 0, false)
	n.reconcile()
	n.edit(func(o *v1alpha1.ProtectedResource) { o.Spec.InheritDeletedPaths = false })
	n.reconcile()
	n.Delete(parts[0])
	n.expect("without it again", 1, false)
}

func TestAClientsFullListFailsClosed(t *testing.T) {
	n := newNest(t)
	n.edit(func(o *v1alpha1.ProtectedResource) { o.Spec.Resource += "/api" })
	n.app = n.app.DeepCopy()
	for i := range v1alpha1.MaxGuardedPaths - 1 {
		n.app.Status.GuardedPaths = append(n.app.Status.GuardedPaths, fmt.Sprint("/elsewhere/", i))
	}
	n.Apply(n.app)
	n.Delete(n.add(2)[1])
	n.expect("where paths with nothing above them can make room", 1, false)

	n.add(v1alpha1.MaxGuardedPaths + 1)
	if got := len(n.app.Status.GuardedPaths); got != v1alpha1.MaxGuardedPaths {
		t.Errorf("the list has %d paths", got)
	}
	n.expect("where a path is left out", 0, true)
}
