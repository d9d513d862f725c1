package controllers_test

import (
	"slices"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

func TestReplicasShareValkeyAndNeverRunBesideAnotherStore(t *testing.T) {
	c := newCluster(t)
	c.start()
	server := c.declare(v1alpha1.KindAuthorizationServer, "default", "{}")
	c.deployment(server)
	declare := func(spec string, replicas int32) *appsv1.Deployment {
		c.respec(server, spec)
		return c.deployment(server, func(d *appsv1.Deployment) bool { return *d.Spec.Replicas == replicas })
	}
	c.create(&corev1.Secret{ObjectMeta: c.own("valkey"), StringData: map[string]string{"url": "valkey://valkey"}})
	d := declare("{replicas: 2, storage: {valkey: {secretRef: {name: valkey}}}}", 2)
	pod := d.Spec.Template.Spec
	if d.Spec.Strategy.Type != appsv1.RecreateDeploymentStrategyType || !slices.Contains(pod.Containers[0].Args, "--valkey-secret=valkey") ||
		c.mounted(d, "/etc/lanyard/secrets/valkey").Secret.Items[0].Key != "url" || len(pod.TopologySpreadConstraints) != 2 {
		t.Fatalf("the move to Valkey gave %+v", d.Spec)
	}
	if budget := await[policyv1.PodDisruptionBudget](c, serverName); budget.Spec.MaxUnavailable.IntValue() != 1 {
		t.Errorf("the budget is %+v", budget.Spec)
	}

	d.Status = appsv1.DeploymentStatus{ObservedGeneration: d.Generation, Replicas: 2, UpdatedReplicas: 2}
	c.must(admin.Status().Update(t.Context(), d))
	// The embedded store's pod is gone now.
	c.deployment(server, func(d *appsv1.Deployment) bool { return d.Spec.Strategy.RollingUpdate != nil })

	if got := declare("{}", 1).Spec.Strategy.Type; got != appsv1.RecreateDeploymentStrategyType {
		t.Errorf("the move back has the strategy %s", got)
	}
	c.gone(serverName, &policyv1.PodDisruptionBudget{})
}
