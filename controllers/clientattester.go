package controllers

import (
	"context"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

func (o *Operator) addClientAttesters() error {
	r := &reconciler[v1alpha1.ClientAttester, *v1alpha1.ClientAttester]{
		Operator: o, kind: v1alpha1.KindClientAttester, queue: o.newQueue(&v1alpha1.ClientAttesterList{}), sync: o.syncClientAttester,
		status: func(a *v1alpha1.ClientAttester) *v1alpha1.Status { return &a.Status.Status },
	}
	return r.watch(keyKinds()...).Complete(r)
}

func (o *Operator) syncClientAttester(ctx context.Context, p *pass, object *v1alpha1.ClientAttester) error {
	attester := o.catalog.Attester(object.Name)
	if attester == nil {
		p.blocked(errChanging)
		return nil
	}
	if !attester.Managed() {
		p.message = "clients may trust this external attester"
		if attester.MACSecret == "" {
			return nil
		}
		return o.awaitSecrets(ctx, p, []secretRef{{field: "spec.external.macSecretRef", name: attester.MACSecret, key: names.MACKey}})
	}
	p.message, object.Status.Issuer = "its keys are published", attester.ID
	_, err := o.syncKeys(ctx, p, *attester.KeyPolicy, &object.Status.JWKS)
	return err
}
