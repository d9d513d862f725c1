package controllers

import (
	"context"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

func serverClaim(server string) string { return names.ServerService(server) + "-data" }

func volumeClaim(server *v1alpha1.AuthorizationServer) *corev1.PersistentVolumeClaimSpec {
	if storage := server.Spec.Storage; storage != nil && storage.Embedded != nil {
		return storage.Embedded.VolumeClaim
	}
	return nil
}

// syncClaim makes the claim for a server's store, and grows it. The claim has no owner reference and the operator
// has no right to delete it, so neither an edit nor the server's deletion loses the data.
func (o *Operator) syncClaim(ctx context.Context, p *pass, server *v1alpha1.AuthorizationServer) error {
	wanted := volumeClaim(server).DeepCopy()
	if wanted == nil {
		return nil
	}
	if len(wanted.AccessModes) == 0 {
		wanted.AccessModes = []corev1.PersistentVolumeAccessMode{corev1.ReadWriteOnce}
	}
	keeper := owner{ref: p.ref}
	claim, err := ensure(ctx, o, keeper, serverClaim(server.Name), func(claim *corev1.PersistentVolumeClaim) error {
		claim.Labels = labels.Merge(claim.Labels, serverSelector(server.Name))
		if !exists(claim) {
			claim.Spec = *wanted.DeepCopy()
		}
		return nil
	})
	if err != nil {
		return err
	}

	const field = "spec.storage.embedded.volumeClaim"
	what := o.describe(claim, claim.Name)
	if size := wanted.Resources.Requests.Storage(); size.Cmp(*claim.Spec.Resources.Requests.Storage()) > 0 {
		err := o.save(ctx, keeper, claim, func() error {
			claim.Spec.Resources.Requests[corev1.ResourceStorage] = *size
			return nil
		})
		if lostRace(err) {
			return err
		} else if err != nil { // The server works on with the size that it has.
			p.warning, p.poll = problemf(v1alpha1.ReasonNotEnforced, "%s: the volume cannot grow: %v", field, err), slowPoll
			return nil
		}
	}
	switch {
	case claim.DeletionTimestamp != nil:
		p.warning = problemf(v1alpha1.ReasonEphemeralStorage, "%s is being deleted; the store ends with the server's pod", what)
	case !equality.Semantic.DeepDerivative(*wanted, claim.Spec):
		p.warning = problemf(v1alpha1.ReasonNotEnforced, "%s: %s differs, and can only grow; set the field back, or delete the claim to begin with an empty store", field, what)
	}
	return nil
}
