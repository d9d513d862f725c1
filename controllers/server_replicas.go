package controllers

import (
	"context"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// +kubebuilder:rbac:namespace=lanyard-system,groups=policy,resources=poddisruptionbudgets,verbs=get;list;watch;create;update;delete

func valkeyOf(server *v1alpha1.AuthorizationServer) *v1alpha1.ValkeyStorage {
	if server.Spec.Storage == nil {
		return nil
	}
	return server.Spec.Storage.Valkey
}

// storeArgs begin with the argument that says which store a pod uses.
func storeArgs(server *v1alpha1.AuthorizationServer) []string {
	valkey := valkeyOf(server)
	if valkey == nil {
		return nil
	}
	args := []string{"--valkey-secret=" + string(valkey.SecretRef.Name)}
	if valkey.CABundle != "" {
		args = append(args, "--valkey-ca="+string(valkey.CABundle))
	}
	return args
}

// strategy lets old and new pods run together only if they share a store. Two stores would each accept a proof once.
func strategy(server *v1alpha1.AuthorizationServer, current *appsv1.Deployment) appsv1.DeploymentStrategy {
	args, containers := storeArgs(server), current.Spec.Template.Spec.Containers
	sameStore := args != nil && len(containers) > 0 && slices.Contains(containers[0].Args, args[0])
	noOlderPods := current.Status.ObservedGeneration == current.Generation && current.Status.UpdatedReplicas > 0 &&
		current.Status.UpdatedReplicas == current.Status.Replicas
	if !sameStore || (current.Spec.Strategy.RollingUpdate == nil && !noOlderPods) {
		return appsv1.DeploymentStrategy{Type: appsv1.RecreateDeploymentStrategyType}
	}
	return appsv1.DeploymentStrategy{
		Type:          appsv1.RollingUpdateDeploymentStrategyType,
		RollingUpdate: &appsv1.RollingUpdateDeployment{MaxUnavailable: new(intstr.FromInt32(0)), MaxSurge: new(intstr.FromInt32(1))},
	}
}

// spread prefers a node and a zone for each replica, unless the administrator says otherwise. It does not depend on
// their number, so that scaling replaces no pod.
func spread(server *v1alpha1.AuthorizationServer, custom []corev1.TopologySpreadConstraint) []corev1.TopologySpreadConstraint {
	if custom != nil || valkeyOf(server) == nil {
		return custom
	}
	var constraints []corev1.TopologySpreadConstraint
	for _, key := range []string{corev1.LabelHostname, corev1.LabelTopologyZone} {
		constraints = append(constraints, corev1.TopologySpreadConstraint{
			MaxSkew: 1, TopologyKey: key, WhenUnsatisfiable: corev1.ScheduleAnyway,
			LabelSelector: &metav1.LabelSelector{MatchLabels: serverSelector(server.Name)},
		})
	}
	return constraints
}

// syncBudget keeps a drain from taking more than one replica at a time. One replica gets none: it would block the drain.
func (o *Operator) syncBudget(ctx context.Context, p *pass, server *v1alpha1.AuthorizationServer) error {
	budget, err := load[policyv1.PodDisruptionBudget](ctx, o, p.owner, names.ServerService(server.Name))
	switch {
	case server.Spec.Replicas > 1 && err == nil:
		return o.save(ctx, p.owner, budget, func() error {
			budget.Spec = policyv1.PodDisruptionBudgetSpec{
				Selector: &metav1.LabelSelector{MatchLabels: serverSelector(server.Name)}, MaxUnavailable: new(intstr.FromInt32(1)),
				UnhealthyPodEvictionPolicy: new(policyv1.AlwaysAllow),
			}
			return nil
		})
	case err == nil && exists(budget):
		return o.remove(ctx, budget)
	}
	return err
}
