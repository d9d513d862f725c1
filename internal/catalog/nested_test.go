package catalog_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// The indexes must give what a look at every pair of resources gives, after any changes.
func TestNestedPathsFollowChanges(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	template := parse(t, at("shop/api", "http://api.shop.svc"), 0).(*v1alpha1.ProtectedResource)
	pathOf := func(o *v1alpha1.ProtectedResource) string {
		return resolve.DeclarationOf(o, settings).Locations[0].Path
	}
	c := newCatalog(t)
	all := map[resolve.Ref]*v1alpha1.ProtectedResource{}
	for range 300 {
		o := template.DeepCopy()
		o.Namespace = pick("shop", "bank")
		o.Name = fmt.Sprint("api-", random.IntN(12))
		o.Spec.Resource += v1alpha1.ResourceURL(pick("", "/", "/a", "/a/", "/a-b", "/ab", "/a/b", "/a/b/c", "/b"))
		o.Spec.ServedBy = []v1alpha1.ObjectName{v1alpha1.ObjectName(pick("app", "app-2"))}
		if random.IntN(4) == 0 {
			o.Spec.Mode = v1alpha1.ModeAudit
		}
		ref, _ := resolve.RefOf(o)
		if random.IntN(4) == 0 {
			c.Delete(ref)
			delete(all, ref)
		} else {
			c.Apply(o)
			all[ref] = o
		}
		for outerRef, outer := range all {
			enforced := map[string]bool{}
			for innerRef, inner := range all {
				path := pathOf(inner)
				below := inner.Namespace == outer.Namespace && inner.Spec.ServedBy[0] == outer.Spec.ServedBy[0] &&
					path != pathOf(outer) && uri.PathWithin(path, pathOf(outer))
				if slices.Contains(c.View().Enclosing(innerRef), outerRef) != below {
					t.Fatalf("%s at %q encloses %s at %q: want %t", outerRef, pathOf(outer), innerRef, path, below)
				}
				if soFar, seen := enforced[path]; below {
					enforced[path] = (soFar || !seen) && inner.Spec.Mode != v1alpha1.ModeAudit
				}
			}
			got := c.View().NestedPaths(outer)
			for path, want := range enforced {
				if at := slices.Index(got, v1alpha1.NestedPath{Client: outer.Spec.ServedBy[0], Path: path}); want && at >= 0 {
					got = slices.Delete(got, at, at+1)
				} else if want {
					t.Fatalf("%s at %q lacks %s", outerRef, pathOf(outer), path)
				}
			}
			if len(got) > 0 {
				t.Fatalf("%s at %q also has %v", outerRef, pathOf(outer), got)
			}
		}
	}
}

func TestNestedPathsKeepTheRememberedOnesWhenFull(t *testing.T) {
	c := newCatalog(t)
	outer := parse(t, resource("shop/api", "resource: 'http://api.shop.svc', servedBy: [app]"), 0).(*v1alpha1.ProtectedResource)
	for n := range v1alpha1.MaxNestedPaths + 1 {
		inner := outer.DeepCopy()
		inner.Name = fmt.Sprint("part-", n)
		inner.Spec.Resource += v1alpha1.ResourceURL("/" + inner.Name)
		c.Apply(inner)
	}
	gone := v1alpha1.NestedPath{Client: "app", Path: "/zone"}
	outer.Status.NestedPaths = []v1alpha1.NestedPath{gone}
	c.Apply(outer)
	if got := c.View().NestedPaths(outer); len(got) != v1alpha1.MaxNestedPaths || got[0] != gone {
		t.Errorf("got %d paths: %v", len(got), got)
	}
	if got := fmt.Sprint(c.View().Closed("shop", "app").Paths); got != "[http://api.shop.svc/zone]" {
		t.Errorf("the closed paths are %s", got)
	}
}

func TestRevokedPodsComeLatestFirst(t *testing.T) {
	subject := func(namespace, name string) string {
		return resolve.PodID{Namespace: namespace, ServiceAccount: "app", Name: name, UID: "u"}.Subject("td.test")
	}
	c := newCatalog(t, plainIssuer("other"),
		revoke("shop/z", "podName: first"),
		revoke("lanyard/m", "subject: '"+subject("shop", "second")+"'"),
		revoke("shop/a", "podName: third, instanceIssuer: other"),
		revoke("shop/person", "subject: 'corp:ada'"),
		revoke("bank/meddling", "subject: '"+subject("shop", "spared")+"'"),
		revoke("lanyard/elsewhere", "subject: '"+subject("bank", "spared")+"'"),
		revoke("lanyard/own", "podName: spared"))
	check := func(issuers []string, limit int, want ...string) {
		t.Helper()
		if got := c.View().RevokedPodsIn("shop", issuers, limit); !slices.Equal(got, want) {
			t.Errorf("got %s, want %s", strings.Join(got, " "), want)
		}
	}
	check(nil, 9, subject("shop", "second"), "first")
	check([]string{"https://other.test"}, 2, "third", subject("shop", "second"))
	c.Delete(resolve.Ref{Kind: v1alpha1.KindInstanceRevocation, Namespace: "lanyard", Name: "m"})
	check(nil, 9, "first")
}
