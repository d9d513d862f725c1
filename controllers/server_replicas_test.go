package controllers_test

import (
	"fmt"
	"slices"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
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

func TestAnotherURLInTheSameSecretIsAnotherStore(t *testing.T) {
	c := newCluster(t)
	c.start()
	const spec = "{storage: {valkey: {secretRef: {name: valkey}}}, podTemplate: {annotations: {step: %q}}}"
	server := c.declare(v1alpha1.KindAuthorizationServer, "default", fmt.Sprintf(spec, "first"))
	c.condition(server, v1alpha1.ConditionReconciling, v1alpha1.ReasonDependencyMissing, "serves nothing")
	rollOut := func(step, url string, want appsv1.DeploymentStrategyType) {
		t.Helper()
		c.respec(server, fmt.Sprintf(spec, step))
		d := c.deployment(server, func(d *appsv1.Deployment) bool { return d.Spec.Template.Annotations["step"] == step })
		id, err := valkey.ID(url)
		c.must(err)
		if args := d.Spec.Template.Spec.Containers[0].Args; d.Spec.Strategy.Type != want || !slices.Contains(args, "--valkey-id="+id) {
			t.Fatalf("%s: the strategy is %s and the arguments are %q", step, d.Spec.Strategy.Type, args)
		}
	}
	if args := c.deployment(server).Spec.Template.Spec.Containers[0].Args; !slices.Contains(args, "--valkey-id=unknown") {
		t.Errorf("with no Secret the arguments are %q", args)
	}
	secret := &corev1.Secret{ObjectMeta: c.own("valkey"), StringData: map[string]string{"url": "valkey://u:one@a"}}
	c.create(secret)
	rollOut("created", "valkey://a", appsv1.RecreateDeploymentStrategyType)
	c.reportPods(server, 1)
	c.deployment(server, func(d *appsv1.Deployment) bool { return d.Spec.Strategy.RollingUpdate != nil })

	c.edit(secret, func() { secret.Data["url"] = []byte("valkey://u:two@a") })
	rollOut("password", "valkey://a", appsv1.RollingUpdateDeploymentStrategyType)
	c.edit(secret, func() { secret.Data["url"] = nil })
	rollOut("emptied", "valkey://a", appsv1.RollingUpdateDeploymentStrategyType)
	c.edit(secret, func() { secret.Data = map[string][]byte{"url": []byte("valkey://u:two@b")} })
	rollOut("moved", "valkey://b", appsv1.RecreateDeploymentStrategyType)
}
