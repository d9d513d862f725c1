package controllers

import (
	"context"
	"fmt"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// The format of the identity record.
const (
	identityVersionKey = "version"
	identityVersion    = "1"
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
	if version := record.Data[identityVersionKey]; version != identityVersion {
		return problemf(v1alpha1.ReasonConflict, "%s has version %q and this release reads %q; run the release that wrote it",
			o.describe(record, record.Name), version, identityVersion)
	}
	return nil
}

func (o *Operator) permitsIdentity(record *corev1.ConfigMap) error {
	if err := o.knowsIdentityFormat(record); err != nil {
		return err
	}
	recorded, wanted := record.Data[names.IdentityFile], o.options.Settings.IdentityURL
	if recorded == wanted || (recorded != "" && recorded == o.options.ReplaceIdentityURL) {
		return nil
	}
	return fmt.Errorf("the identity URL is %s, but %s records %q. It is part of every client ID: set it back, or change them all with --replace-identity-url=%s (the chart's replaceIdentityURL)",
		wanted, o.describe(record, record.Name), recorded, recorded)
}

// recordIdentity writes the record, unless check refuses the one that is there.
func (o *Operator) recordIdentity(ctx context.Context, check func(*corev1.ConfigMap) error) error {
	_, err := ensure(ctx, o, installation, names.IdentityMap, func(record *corev1.ConfigMap) error {
		if exists(record) {
			if err := check(record); err != nil {
				return err
			}
		}
		record.Data = map[string]string{identityVersionKey: identityVersion, names.IdentityFile: o.options.Settings.IdentityURL}
		return nil
	})
	return err
}
