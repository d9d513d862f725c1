package revoke

import (
	"context"
	"errors"
	"fmt"
	"slices"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// PodsByName returns a spec that revokes the name of each pod that a workload has now.
func PodsByName(ctx context.Context, c client.Client, namespace, workload string) ([]v1alpha1.InstanceRevocationSpec, error) {
	pods, err := snapshot.NewPods(c).Named(ctx, namespace, workload)
	var specs []v1alpha1.InstanceRevocationSpec
	for _, pod := range pods {
		specs = append(specs, v1alpha1.InstanceRevocationSpec{PodName: v1alpha1.ObjectName(pod.Name)})
	}
	return specs, err
}

// PodsBySubject returns the specs that revoke a pod, or a workload's pods, from another namespace than their own.
//
// It names each pod in the trust domain of every issuer that Lanyard runs, since the pod's owner can change which one
// its client uses.
func PodsBySubject(ctx context.Context, c client.Client, namespace, arg string) ([]v1alpha1.InstanceRevocationSpec, error) {
	pods, err := snapshot.NewPods(c).Named(ctx, namespace, arg)
	if apierrors.IsNotFound(err) {
		return nil, fmt.Errorf("%w; a pod that is gone has to be named by its subject, which is in the audit log and in lanyard get delegations -o json", err)
	}
	if err != nil {
		return nil, err
	}
	var issuers v1alpha1.InstanceIssuerList
	if err := c.List(ctx, &issuers); err != nil {
		return nil, fmt.Errorf("%w; without that, give the subject, which is in the audit log", err)
	}
	var specs []v1alpha1.InstanceRevocationSpec
	for _, pod := range pods {
		id := resolve.PodID{Namespace: pod.Namespace, ServiceAccount: pod.Spec.ServiceAccountName, Name: pod.Name, UID: string(pod.UID)}
		for _, issuer := range issuers.Items {
			spec := v1alpha1.InstanceRevocationSpec{Subject: id.Subject(resolve.TrustDomain(&issuer))}
			if issuer.Spec.External == nil && !slices.Contains(specs, spec) {
				specs = append(specs, spec)
			}
		}
	}
	if len(specs) == 0 {
		return nil, errors.New("no InstanceIssuer names this cluster's pods")
	}
	return specs, nil
}
