package controllers

import (
	"context"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/identityrecord"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// checkIdentity refuses to start where the identity URL would change by accident.
func (o *Operator) checkIdentity(ctx context.Context) error {
	record, err := load[corev1.ConfigMap](ctx, o, installation, names.IdentityMap)
	if err != nil || !exists(record) {
		return err
	}
	return o.permitsIdentity(record)
}

func (o *Operator) knowsIdentityFormat(record *corev1.ConfigMap) error {
	if err := identityrecord.Record(record.Data).CheckVersion(o.describe(record, record.Name)); err != nil {
		return problemf(v1alpha1.ReasonConflict, "%s", err)
	}
	return nil
}

func (o *Operator) permitsIdentity(record *corev1.ConfigMap) error {
	return identityrecord.Record(record.Data).Permits(o.describe(record, record.Name), o.options.Settings.IdentityURL, o.options.ReplaceIdentityURL)
}

// recordIdentity writes the record, unless check refuses the one that is there.
func (o *Operator) recordIdentity(ctx context.Context, check func(*corev1.ConfigMap) error) error {
	_, err := ensure(ctx, o, installation, names.IdentityMap, func(record *corev1.ConfigMap) error {
		if exists(record) {
			if err := check(record); err != nil {
				return err
			}
		}
		record.Data = identityrecord.New(o.options.Settings.IdentityURL)
		return nil
	})
	return err
}
