package controllers_test

import (
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

func TestAnExternalServersClientsNeedNoDeployment(t *testing.T) {
	c := newCluster(t)
	c.start()
	spec := func(template string) string {
		return "{issuer: 'https://as.example', external: {clientIDTemplate: '" + template + "'}}"
	}
	c.declare(v1alpha1.KindInstanceIssuer, "default", "{}")
	server := c.declare(v1alpha1.KindAuthorizationServer, "partner", spec("{namespace}-{name}"))
	revocation := c.declare(v1alpha1.KindInstanceRevocation, "lost", "{podName: lost}")
	client := c.declare(v1alpha1.KindOAuthClient, "booking", "{authorizationServer: partner, workload: {serviceAccounts: [checkout]}}")
	c.condition(server, v1alpha1.ConditionStalled, v1alpha1.ReasonInvalidSpec, "join them with a character such as")
	c.condition(client, v1alpha1.ConditionStalled, v1alpha1.ReasonNotAllowed, "clientIDTemplate")

	c.respec(server, spec("{namespace}.{name}"))
	if s := c.ready(client); s.ClientID != c.tenant+".booking" || !strings.Contains(s.Document, `"client_id": "`+s.ClientID+`"`) ||
		!strings.Contains(s.Document, `"private_key_jwt"`) || !strings.Contains(s.JWKS, `"kid"`) {
		t.Errorf("got %+v", s)
	}
	c.ring(client)
	resource := c.declare(v1alpha1.KindProtectedResource, "trips", "{authorizationServer: partner, resource: 'http://trips.TENANT.svc', access: [{clients: [{name: booking}]}]}")
	c.ready(resource)
	c.condition(resource, v1alpha1.ConditionWarning, v1alpha1.ReasonNotEnforced, "spec.access")
	c.condition(revocation, v1alpha1.ConditionWarning, v1alpha1.ReasonNotEnforced, "partner is external")
	c.gone(names.ServerService("partner"), &appsv1.Deployment{}, &corev1.Service{})

	c.undeclare(client)
	c.statusWhere(revocation, func(s status) bool { return len(s.Conditions) == 1 })
}
