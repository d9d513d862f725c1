package controllers_test

import (
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

func TestADeletedResourcesPathStaysClosedUntilItIsDeclaredAgain(t *testing.T) {
	c := newCluster(t)
	c.start()
	c.defaults()
	outer := c.declare(v1alpha1.KindProtectedResource, "shop", "{resource: 'http://shop.TENANT.svc', servedBy: [app]}")
	c.ready(outer)
	c.declare(v1alpha1.KindProtectedResource, "audited", "{resource: 'http://shop.TENANT.svc/beta', servedBy: [app], mode: Audit}")
	c.declare(v1alpha1.KindProtectedResource, "elsewhere", "{resource: 'http://shop.TENANT.svc/other', servedBy: [other]}")
	inner := c.declare(v1alpha1.KindProtectedResource, "admin", "{resource: 'http://shop.TENANT.svc/admin', servedBy: [app]}")
	unwarned := func(s status) bool { return meta.FindStatusCondition(s.Conditions, v1alpha1.ConditionWarning) == nil }
	c.statusWhere(outer, func(s status) bool {
		return unwarned(s) && len(s.NestedPaths) == 1 && s.NestedPaths[0] == v1alpha1.NestedPath{Client: "app", Path: "/admin"}
	})

	c.undeclare(inner)
	c.condition(outer, v1alpha1.ConditionWarning, v1alpha1.ReasonPathClosed, ".svc/admin")
	c.respec(outer, "{resource: 'http://shop.TENANT.svc', urls: ['http://shop.TENANT.svc/admin'], servedBy: [app]}")
	c.statusWhere(outer, func(s status) bool { return unwarned(s) && len(s.NestedPaths) == 0 })
}

func TestAClosedPathOutlastsTheResourceAboveAndItsClient(t *testing.T) {
	const (
		clientSpec = "{workload: {serviceAccounts: [app]}}"
		outerSpec  = "{resource: 'http://shop.TENANT.svc', servedBy: [app]}"
	)
	c := newCluster(t)
	stop := c.start()
	c.defaults()
	app := c.declare(v1alpha1.KindOAuthClient, "app", clientSpec)
	outer := c.declare(v1alpha1.KindProtectedResource, "shop", outerSpec)
	inner := c.declare(v1alpha1.KindProtectedResource, "admin", "{resource: 'http://shop.TENANT.svc/admin', servedBy: [app]}")
	recorded := func(want int) {
		t.Helper()
		c.statusWhere(outer, func(s status) bool { return len(s.NestedPaths) == want })
		c.statusWhere(app, func(s status) bool { return len(s.GuardedPaths) == want })
	}
	recorded(1)
	c.undeclare(inner)
	c.condition(outer, v1alpha1.ConditionWarning, v1alpha1.ReasonPathClosed, ".svc/admin")

	stop() // What the client remembers does not depend on the operator's process.
	c.undeclare(outer)
	c.declare(v1alpha1.KindProtectedResource, "shop", outerSpec)
	c.start()
	c.condition(outer, v1alpha1.ConditionWarning, v1alpha1.ReasonPathClosed, ".svc/admin")

	c.undeclare(outer)
	c.undeclare(app)
	c.declare(v1alpha1.KindProtectedResource, "shop", outerSpec)
	c.declare(v1alpha1.KindOAuthClient, "app", clientSpec)
	c.condition(outer, v1alpha1.ConditionWarning, v1alpha1.ReasonPathClosed, ".svc/admin")
	recorded(1)

	c.respec(outer, "{resource: 'http://shop.TENANT.svc', servedBy: [app], inheritDeletedPaths: true}")
	recorded(0)
	c.statusWhere(outer, func(s status) bool { return meta.FindStatusCondition(s.Conditions, v1alpha1.ConditionWarning) == nil })
}
