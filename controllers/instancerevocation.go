package controllers

import (
	"context"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

// The issuer and the servers enforce a revocation by themselves, so there is only its verdict to show.
func (o *Operator) addInstanceRevocations() error {
	r := &reconciler[v1alpha1.InstanceRevocation, *v1alpha1.InstanceRevocation]{
		Operator: o, kind: v1alpha1.KindInstanceRevocation, queue: o.newQueue(&v1alpha1.InstanceRevocationList{}),
		sync: func(_ context.Context, p *pass, _ *v1alpha1.InstanceRevocation) error {
			p.message = "it is in force"
			return nil
		},
	}
	return r.watch().Complete(r)
}
