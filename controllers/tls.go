package controllers

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// listener is what one role serves TLS for.
type listener struct {
	secret, service string
	// identifier is the host of the URL by which the role is known, and others are its further hosts.
	identifier string
	others     []string
	// source is nil if Lanyard's CA is all that it needs, and field is how a user sets that.
	source *v1alpha1.CertificateSource
	field  string
}

func pairOf(secret *corev1.Secret) pki.Pair {
	return pki.Pair{Certificate: secret.Data[corev1.TLSCertKey], Key: secret.Data[corev1.TLSPrivateKeyKey]}
}

func publicPairOf(secret *corev1.Secret) pki.Pair {
	return pki.Pair{Certificate: secret.Data[pki.PublicCertificateFile], Key: secret.Data[pki.PublicKeyFile]}
}

func setPair(secret *corev1.Secret, pair pki.Pair) {
	if !exists(secret) {
		secret.Type = corev1.SecretTypeTLS
	}
	setData(secret, corev1.TLSCertKey, pair.Certificate)
	setData(secret, corev1.TLSPrivateKeyKey, pair.Key)
}

func setPublicPair(secret *corev1.Secret, pair pki.Pair) {
	setData(secret, pki.PublicCertificateFile, pair.Certificate)
	setData(secret, pki.PublicKeyFile, pair.Key)
}

// setData removes the key if there is no value.
func setData(secret *corev1.Secret, key string, value []byte) {
	switch {
	case len(value) == 0:
		delete(secret.Data, key)
	case secret.Data == nil:
		secret.Data = map[string][]byte{key: value}
	default:
		secret.Data[key] = value
	}
}

func canonicalHost(host string) string { return strings.ToLower(strings.TrimSuffix(host, ".")) }

// hosts returns every spelling of a Service's name, and some others, in a fixed order.
func (o *Operator) hosts(service string, others ...string) []string {
	qualified := service + "." + o.options.Settings.Namespace
	hosts := []string{service, qualified, qualified + ".svc", qualified + ".svc." + o.options.Settings.ClusterDomain}
	for _, host := range others {
		hosts = append(hosts, canonicalHost(host))
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}

func (o *Operator) allHosts(l listener) []string {
	return o.hosts(l.service, append([]string{l.identifier}, l.others...)...)
}

// publicHosts are those that cert-manager is asked for. No public CA signs a Service's names, so these are among them
// only if the role is known by one. Then they are shared with the agents, which have to trust that CA.
func (o *Operator) publicHosts(l listener) (hosts []string, shared bool) {
	hosts, service := o.allHosts(l), o.hosts(l.service)
	if slices.Contains(service, canonicalHost(l.identifier)) {
		return hosts, true
	}
	return slices.DeleteFunc(hosts, func(host string) bool { return slices.Contains(service, host) }), false
}

// syncTLS keeps a listener's certificates current, and reports whether cert-manager's is among them. Nothing is lost
// with a serving certificate, so one that is unreadable is replaced.
func (o *Operator) syncTLS(ctx context.Context, p *pass, ca authority, l listener) (public bool, err error) {
	secret, err := load[corev1.Secret](ctx, o, p.owner, l.secret)
	if err != nil {
		return false, err
	}
	_, asked := secret.Annotations[names.RotateAnnotation]
	// Whatever goes wrong with cert-manager, Lanyard's own certificate is renewed.
	var publicErr error
	err = o.save(ctx, p.owner, secret, func() error {
		now, hosts := o.options.Clock.Now(), o.allHosts(l)
		due := ca.RenewAt(pairOf(secret), hosts)
		if asked || !due.After(now) {
			pair, err := ca.Issue(hosts, now)
			if due = ca.RenewAt(pair, hosts); err != nil || !due.After(now) {
				return problemf(v1alpha1.ReasonInvalidSpec, "no certificate can be made for %q; use DNS names in ASCII, or IP addresses", hosts)
			}
			setPair(secret, pair)
		}
		p.dueAt(due)
		if asked {
			if err := o.dropIssuedSecret(ctx, p.owner); err != nil {
				return err
			}
			delete(secret.Annotations, names.RotateAnnotation)
		}
		publicErr = o.syncPublic(ctx, p, l, secret)
		return nil
	})
	if err != nil {
		return false, err
	}
	return len(publicPairOf(secret).Certificate) > 0, publicErr
}

// syncPublic copies what cert-manager has issued into the Secret that the role has mounted, once that fails no client.
func (o *Operator) syncPublic(ctx context.Context, p *pass, l listener, secret *corev1.Secret) error {
	anchors, err := anchorsOf(secret)
	if err != nil {
		return o.unreadable(secret, err, "new certificates")
	}
	now := o.options.Clock.Now()
	defer anchors.store(p, secret, now)
	if l.source == nil {
		setPublicPair(secret, pki.Pair{})
		anchors.serve(nil, now)
		return o.withdrawRequest(ctx, p.owner)
	}

	hosts, shared := o.publicHosts(l)
	found, err := o.request(ctx, p, l.field, servingSpec(l.source.IssuerRef, hosts))
	if found == nil {
		return err
	}
	anchor, err := o.vetServing(found, l, hosts, shared)
	if err != nil {
		p.awaits(problemf(v1alpha1.ReasonDependencyMissing, "%s: %s", l.field, o.unusable(found.secret, err).Message))
		return nil
	}
	served, err := pki.ParseIssued(publicPairOf(secret))
	serving := err == nil && served.Covers(hosts) && served.Leaf().NotAfter.After(now)
	if shared {
		bundle, err := o.readBundle(ctx)
		if err != nil {
			return err
		}
		if !anchors.trusted(p, anchor, bundle, now) {
			if !serving {
				p.blocked(problemf(v1alpha1.ReasonProgressing, "%s: the certificate is served once its CA has been in ConfigMap %s for %s, so that agents know it", l.field, names.CA, trustLead))
			}
			return nil
		}
	}
	// cert-manager does not backdate, and a client's clock may be behind.
	if valid := found.Leaf().NotBefore.Add(jwt.Skew); serving && valid.After(now) && valid.Before(served.Leaf().NotAfter) && !served.Leaf().Equal(found.Leaf()) {
		p.dueAt(valid)
		return nil
	}
	setPublicPair(secret, pairOf(found.secret))
	anchors.serve(anchor, now)
	return nil
}

func servingSpec(issuer v1alpha1.CertificateIssuerRef, hosts []string) certificateSpec {
	spec := certificateSpec{IssuerRef: issuer, Usages: []string{"digital signature", "server auth"}, PrivateKey: privateKeys[jwt.ES256]}
	for _, host := range hosts {
		if net.ParseIP(host) != nil {
			spec.IPAddresses = append(spec.IPAddresses, host)
		} else {
			spec.DNSNames = append(spec.DNSNames, host)
		}
	}
	return spec
}

// vetServing returns the CA that agents must trust before the certificate is served, or nil if they never see it.
func (o *Operator) vetServing(found *issued, l listener, hosts []string, shared bool) ([]byte, error) {
	if !found.Covers(hosts) {
		return nil, fmt.Errorf("it is not for all of %q", hosts)
	}
	if !shared {
		if slices.ContainsFunc(o.hosts(l.service), func(host string) bool { return found.Covers([]string{host}) }) {
			return nil, errors.New("it is for the Service too, where agents would not trust it")
		}
		return nil, nil
	}
	anchor, err := found.Anchor(found.secret.Data[names.CAFile], o.options.Clock.Now())
	if err != nil {
		return nil, fmt.Errorf("agents must trust a certificate for the Service, and its %s does not verify it (%w); use an issuer that gives its CA, or a public URL", names.CAFile, err)
	}
	return anchor, nil
}
