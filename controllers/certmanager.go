package controllers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Certificates are polled, since their kind may come and go. The Secrets that cert-manager fills are watched.
// +kubebuilder:rbac:namespace=lanyard-system,groups=cert-manager.io,resources=certificates,verbs=get;create;update;delete

// certificateSpec is the part of a cert-manager.io/v1 Certificate's spec that Lanyard sets.
type certificateSpec struct {
	IssuerRef      v1alpha1.CertificateIssuerRef `json:"issuerRef"`
	SecretName     string                        `json:"secretName"`
	SecretTemplate secretTemplate                `json:"secretTemplate"`
	CommonName     string                        `json:"commonName,omitempty"`
	Subject        certificateSubject            `json:"subject,omitzero"`
	DNSNames       []string                      `json:"dnsNames,omitempty"`
	IPAddresses    []string                      `json:"ipAddresses,omitempty"`
	URIs           []string                      `json:"uris,omitempty"`
	Usages         []string                      `json:"usages"`
	Duration       string                        `json:"duration,omitempty"`
	PrivateKey     privateKeySpec                `json:"privateKey"`
}

type secretTemplate struct {
	Labels      map[string]string `json:"labels"`
	Annotations map[string]string `json:"annotations"`
}

type certificateSubject struct {
	Organizations       []string `json:"organizations"`
	OrganizationalUnits []string `json:"organizationalUnits"`
}

type privateKeySpec struct {
	Algorithm      string `json:"algorithm"`
	Size           int64  `json:"size,omitempty"`
	RotationPolicy string `json:"rotationPolicy"`
}

// issued is what cert-manager has stored for a Certificate.
type issued struct {
	pki.Issued
	secret *corev1.Secret
}

func (w owner) certificateName() string { return names.Certificate(w.ref.Kind, w.ref.Name) }

// errNoCertManager means that the API server does not know the kind Certificate.
var errNoCertManager = errors.New("no cert-manager")

func (o *Operator) loadCertificate(ctx context.Context, w owner) (*unstructured.Unstructured, error) {
	certificate := &unstructured.Unstructured{}
	certificate.SetAPIVersion("cert-manager.io/v1")
	certificate.SetKind("Certificate")
	err := o.read(ctx, w, w.certificateName(), certificate)
	if meta.IsNoMatchError(err) {
		return nil, errNoCertManager
	}
	return certificate, err
}

// request keeps the owner's Certificate, and returns what has been issued for it. If that is nothing of use, the
// pass says why, naming field, and its other steps go on.
func (o *Operator) request(ctx context.Context, p *pass, field string, spec certificateSpec) (*issued, error) {
	p.dueAt(o.options.Clock.Now().Add(slowPoll))
	found, err := o.obtain(ctx, p, spec)
	if errors.Is(err, errNoCertManager) {
		err = problemf(v1alpha1.ReasonDependencyMissing, "cert-manager is not installed, since the cluster has no kind Certificate in cert-manager.io/v1; install it")
	}
	if err == nil || lostRace(err) {
		return found, err
	}
	problem, ok := errors.AsType[*resolve.Problem](err)
	if !ok { // Such as cert-manager's webhook being down, which must hold up no server and no rotation.
		problem = problemf(v1alpha1.ReasonReconcileFailed, "%v; this will be tried again", err)
	}
	p.awaits(problemf(problem.Reason, "%s: %s", field, problem.Message))
	return nil, nil
}

func (o *Operator) obtain(ctx context.Context, p *pass, spec certificateSpec) (*issued, error) {
	certificate, err := o.loadCertificate(ctx, p.owner)
	if err != nil {
		return nil, err
	}
	// This goes first, since cert-manager would overwrite somebody else's Secret.
	secret, err := o.loadIssuedSecret(ctx, p.owner)
	if err != nil {
		return nil, err
	}
	spec.SecretName, spec.PrivateKey.RotationPolicy = secret.Name, "Always"
	spec.SecretTemplate = secretTemplate{
		Labels:      map[string]string{labelName: "lanyard", labelManagedBy: operatorName},
		Annotations: map[string]string{annotationOwner: p.annotation()},
	}
	err = o.save(ctx, p.owner, certificate, func() (err error) {
		certificate.Object["spec"], err = runtime.DefaultUnstructuredConverter.ToUnstructured(&spec)
		return err
	})
	if apierrors.IsNotFound(err) { // The kind was known once.
		return nil, errNoCertManager
	} else if err != nil {
		return nil, err
	}
	if err := o.checkIssuance(p, certificate); err != nil {
		return nil, err
	}
	if !exists(secret) {
		return nil, problemf(v1alpha1.ReasonDependencyMissing, "waiting for cert-manager to make %s", o.describe(secret, secret.Name))
	}
	parsed, err := pki.ParseIssued(pairOf(secret))
	if err != nil {
		return nil, o.unusable(secret, err)
	}
	if end := parsed.Leaf().NotAfter; !end.After(o.options.Clock.Now()) {
		return nil, o.unusable(secret, fmt.Errorf("it expired at %s", end.Format(time.RFC3339)))
	}
	return &issued{parsed, secret}, nil
}

func (o *Operator) unusable(secret *corev1.Secret, cause error) *resolve.Problem {
	return problemf(v1alpha1.ReasonDependencyMissing, "what cert-manager put in %s is not used: %v", o.describe(secret, secret.Name), cause)
}

// checkIssuance fails unless the Secret holds what the Certificate asks for now.
func (o *Operator) checkIssuance(p *pass, certificate *unstructured.Unstructured) error {
	var seen struct {
		Status struct {
			Conditions []metav1.Condition `json:"conditions"`
		} `json:"status"`
	}
	if err := runtime.DefaultUnstructuredConverter.FromUnstructured(certificate.Object, &seen); err != nil {
		return err
	}
	what := o.describe(certificate, certificate.GetName())
	ready, issuing := meta.FindStatusCondition(seen.Status.Conditions, "Ready"), meta.FindStatusCondition(seen.Status.Conditions, "Issuing")
	current := ready != nil && ready.ObservedGeneration == certificate.GetGeneration()
	failed := issuing != nil && issuing.Status == metav1.ConditionFalse
	switch {
	case current && ready.Status == metav1.ConditionTrue:
		if failed && p.warning == nil {
			p.warning = problemf(v1alpha1.ReasonDependencyMissing, "cert-manager could not renew %s: %s", what, issuing.Message)
		}
		return nil
	case failed:
		return problemf(v1alpha1.ReasonDependencyMissing, "cert-manager could not issue %s: %s", what, issuing.Message)
	case current:
		return problemf(v1alpha1.ReasonDependencyMissing, "waiting for cert-manager to issue %s; if that lasts, look at its CertificateRequest and at the issuer: %s", what, ready.Message)
	}
	return problemf(v1alpha1.ReasonDependencyMissing, "waiting for cert-manager to look at %s", what)
}

// loadIssuedSecret ties the Secret to its owner, since cert-manager leaves a key behind when its Certificate goes. It
// never returns the key of an earlier object of the same name.
func (o *Operator) loadIssuedSecret(ctx context.Context, w owner) (*corev1.Secret, error) {
	secret, err := load[corev1.Secret](ctx, o, w, w.certificateName())
	if err != nil || !exists(secret) || w.object == nil {
		return secret, err
	}
	tie := slices.IndexFunc(secret.OwnerReferences, func(r metav1.OwnerReference) bool { return r.Kind == w.ref.Kind })
	switch {
	case tie < 0: // Not as its controller: cert-manager may be set to claim that.
		secret.OwnerReferences = append(secret.OwnerReferences, metav1.OwnerReference{
			APIVersion: v1alpha1.GroupVersion.String(), Kind: w.ref.Kind, Name: w.ref.Name, UID: w.object.GetUID(),
		})
		return secret, o.live.Update(ctx, secret)
	case secret.OwnerReferences[tie].UID != w.object.GetUID():
		if err := o.confirm(ctx, w); err != nil {
			return nil, err
		}
		return o.discard(ctx, secret)
	}
	return secret, nil
}

// dropIssuedSecret makes cert-manager issue anew, with a new key.
func (o *Operator) dropIssuedSecret(ctx context.Context, w owner) error {
	secret, err := load[corev1.Secret](ctx, o, w, w.certificateName())
	if err != nil || !exists(secret) {
		return ignoreProblem(err)
	}
	return o.remove(ctx, secret)
}

// withdrawRequest removes the Certificate and the key of an owner that has no more use for them.
func (o *Operator) withdrawRequest(ctx context.Context, w owner) error {
	certificate, err := o.loadCertificate(ctx, w)
	if err == nil && exists(certificate) {
		err = o.remove(ctx, certificate)
	}
	if ignoreProblem(err) != nil && !errors.Is(err, errNoCertManager) {
		return err
	}
	return o.dropIssuedSecret(ctx, w)
}

// ignoreProblem is for removals: an object that is somebody else's is simply left.
func ignoreProblem(err error) error {
	if _, ok := errors.AsType[*resolve.Problem](err); ok {
		return nil
	}
	return err
}
