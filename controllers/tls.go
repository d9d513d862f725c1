package controllers

import (
	"context"
	"fmt"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

// The format of the CA's Secret. One without the annotation has the first version.
const (
	annotationFormat = "lanyard.dev/format"
	caFormat         = "1"
)

// authority is the CA with its certificate in PEM.
type authority struct {
	*pki.CA
	certificate []byte
}

func pairOf(secret *corev1.Secret) pki.Pair {
	return pki.Pair{Certificate: secret.Data[corev1.TLSCertKey], Key: secret.Data[corev1.TLSPrivateKeyKey]}
}

func setPair(secret *corev1.Secret, pair pki.Pair) {
	if !exists(secret) {
		secret.Type = corev1.SecretTypeTLS
	}
	secret.Data = map[string][]byte{corev1.TLSCertKey: pair.Certificate, corev1.TLSPrivateKeyKey: pair.Key}
}

func (o *Operator) parseCA(secret *corev1.Secret) (authority, error) {
	if format, ok := secret.Annotations[annotationFormat]; ok && format != caFormat {
		return authority{}, o.unreadable(secret, fmt.Errorf("it has format %q and this release reads %q", format, caFormat), "a new CA")
	}
	ca, err := pki.ParseCA(pairOf(secret))
	if err != nil { // The parser's error could quote the Secret.
		return authority{}, o.unreadable(secret, fmt.Errorf("%s and %s are not a CA's certificate and key", corev1.TLSCertKey, corev1.TLSPrivateKeyKey), "a new CA")
	}
	return authority{ca, ca.Certificate()}, nil
}

// syncCA makes the CA if there is none.
func (o *Operator) syncCA(ctx context.Context) (ca authority, err error) {
	_, err = ensure(ctx, o, installation, names.CA, func(secret *corev1.Secret) (err error) {
		if !exists(secret) {
			pair, err := pki.NewCA(o.options.Clock.Now())
			if err != nil {
				return err
			}
			setPair(secret, pair)
			metav1.SetMetaDataAnnotation(&secret.ObjectMeta, annotationFormat, caFormat)
		}
		ca, err = o.parseCA(secret)
		return err
	})
	return ca, err
}

func (o *Operator) readCA(ctx context.Context) (authority, error) {
	secret, err := load[corev1.Secret](ctx, o, installation, names.CA)
	if err != nil {
		return authority{}, err
	}
	if !exists(secret) {
		return authority{}, problemf(v1alpha1.ReasonProgressing, "the CA is being made")
	}
	return o.parseCA(secret)
}

// hosts returns every spelling of a Service's name, and some others, in a fixed order.
func (o *Operator) hosts(service string, others ...string) []string {
	qualified := service + "." + o.options.Settings.Namespace
	hosts := []string{service, qualified, qualified + ".svc", qualified + ".svc." + o.options.Settings.ClusterDomain}
	for _, host := range others {
		hosts = append(hosts, strings.ToLower(strings.TrimSuffix(host, ".")))
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}

// syncCertificate keeps a serving certificate current. Nothing is lost with one, so one that is unreadable is replaced.
func (o *Operator) syncCertificate(ctx context.Context, p *pass, ca authority, name string, hosts []string) error {
	_, err := ensure(ctx, o, p.owner, name, func(secret *corev1.Secret) error {
		now := o.options.Clock.Now()
		due := ca.RenewAt(pairOf(secret), hosts)
		if !due.After(now) {
			pair, err := ca.Issue(hosts, now)
			if due = ca.RenewAt(pair, hosts); err != nil || !due.After(now) {
				return problemf(v1alpha1.ReasonInvalidSpec, "no certificate can be made for %q; use DNS names in ASCII, or IP addresses", hosts)
			}
			setPair(secret, pair)
		}
		p.dueAt(due)
		return nil
	})
	return err
}
