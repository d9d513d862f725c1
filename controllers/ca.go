package controllers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

// The formats of the CA's Secret. One without the annotation has the first. It has the second only during a
// rotation, which a release that knows just the first would break.
const (
	annotationFormat = "lanyard.dev/format"
	caFormat         = "1"
	rotatingCAFormat = "2"
	rotationFile     = "rotation.json"
)

const (
	// caRenewBefore is how much life a CA has left when its successor is made.
	caRenewBefore = 2 * 365 * 24 * time.Hour
	// caLead is how long a successor is in the bundle before it signs. That leaves time for applications that read
	// ca.crt only when they start.
	caLead = 365 * 24 * time.Hour
	// caOverlap is the lead of a rotation that was asked for, and how long the old CA outlasts its last certificate.
	caOverlap = 10 * time.Minute
)

// authority is the CA that signs, and those that are trusted beside it during a rotation.
type authority struct {
	*pki.CA
	next, previous *pki.CA
	// lineage lasts through rotations, but not through a replacement.
	lineage types.UID
}

func (a authority) bundle() []byte {
	var bundle []byte
	for _, ca := range []*pki.CA{a.CA, a.next, a.previous} {
		if ca != nil {
			bundle = append(bundle, ca.Certificate()...)
		}
	}
	return bundle
}

// caRotation has at most one of Next and Previous.
type caRotation struct {
	Next *pki.Pair `json:"next,omitempty"`
	// LeadSeconds is how long Next is in the bundle before it signs, counted from Published.
	LeadSeconds int64     `json:"leadSeconds,omitempty"`
	Published   time.Time `json:"published,omitzero"`
	// Previous is a certificate alone. Idle is when it was first seen to have signed nothing that is served.
	Previous []byte    `json:"previous,omitempty"`
	Idle     time.Time `json:"idle,omitzero"`
}

func parseCA(secret *corev1.Secret) (ca authority, rotation caRotation, err error) {
	switch format, ok := secret.Annotations[annotationFormat]; {
	case !ok || format == caFormat:
	case format != rotatingCAFormat:
		return ca, rotation, fmt.Errorf("it has format %q and this release reads %q and %q", format, caFormat, rotatingCAFormat)
	case json.Unmarshal(secret.Data[rotationFile], &rotation) != nil:
		return ca, rotation, errors.New(rotationFile + " is not the expected JSON")
	}
	// The parser's errors could quote the Secret.
	if ca.CA, err = pki.ParseCA(pairOf(secret)); err != nil {
		return ca, rotation, fmt.Errorf("%s and %s are not a CA's certificate and key", corev1.TLSCertKey, corev1.TLSPrivateKeyKey)
	}
	if rotation.Next != nil {
		ca.next, err = pki.ParseCA(*rotation.Next)
	} else if rotation.Previous != nil {
		ca.previous, err = pki.ParseRetiredCA(rotation.Previous)
	}
	if err != nil {
		return ca, rotation, errors.New(rotationFile + " does not hold a CA")
	}
	ca.lineage = secret.UID
	return ca, rotation, nil
}

func (o *Operator) readCA(ctx context.Context) (authority, error) {
	secret, err := load[corev1.Secret](ctx, o, installation, names.CA)
	if err != nil {
		return authority{}, err
	}
	if !exists(secret) {
		return authority{}, problemf(v1alpha1.ReasonProgressing, "the CA is being made")
	}
	ca, _, err := parseCA(secret)
	if err != nil {
		return authority{}, o.unreadable(secret, err, "a new CA")
	}
	return ca, nil
}

// syncCA makes the CA if there is none, and takes a rotation one step on. Each write brings another pass.
func (o *Operator) syncCA(ctx context.Context, p *pass, serving []corev1.Secret) (authority, error) {
	secret, err := load[corev1.Secret](ctx, o, installation, names.CA)
	if err == nil && secret.Annotations[names.RotateAnnotation] == names.RotateCompromised {
		o.options.Log.Warn("withdrawing the CA, as was asked")
		secret, err = o.discard(ctx, secret)
	}
	if err != nil {
		return authority{}, err
	}
	bundle, err := o.readBundle(ctx)
	if err != nil {
		return authority{}, err
	}
	if err := o.save(ctx, installation, secret, func() error {
		if !exists(secret) {
			pair, err := pki.NewCA(o.options.Clock.Now())
			if err != nil {
				return err
			}
			setPair(secret, pair)
		}
		return o.advanceCA(p, secret, bundle, serving)
	}); err != nil {
		return authority{}, err
	}
	ca, _, err := parseCA(secret)
	return ca, err
}

// advanceCA goes by what it sees has been done, so an operator that was away cuts no overlap short.
func (o *Operator) advanceCA(p *pass, secret *corev1.Secret, bundle string, serving []corev1.Secret) error {
	ca, r, err := parseCA(secret)
	if err != nil {
		return o.unreadable(secret, err, "a new CA")
	}
	now := o.options.Clock.Now().UTC()
	reached := func(t time.Time) bool {
		if t.After(now) {
			p.dueAt(t)
		}
		return !t.After(now)
	}
	_, asked := secret.Annotations[names.RotateAnnotation]
	switch {
	case ca.previous != nil: // A request waits for this rotation to end.
		switch {
		case slices.ContainsFunc(serving, func(s corev1.Secret) bool { return ca.previous.Signed(pairOf(&s)) }):
			r.Idle = time.Time{}
		case r.Idle.IsZero():
			r.Idle = now
		case reached(r.Idle.Add(caOverlap)):
			r = caRotation{}
		}
	case ca.next != nil && asked:
		r.LeadSeconds = int64(caOverlap.Seconds())
		delete(secret.Annotations, names.RotateAnnotation)
	case ca.next != nil && !strings.Contains(bundle, string(ca.next.Certificate())):
		// The bundle is written next.
	case ca.next != nil:
		if r.Published.IsZero() {
			r.Published = now
		} else if reached(r.Published.Add(time.Duration(r.LeadSeconds) * time.Second)) {
			setPair(secret, *r.Next)
			r = caRotation{Previous: ca.Certificate()}
		}
	case asked || reached(ca.NotAfter().Add(-caRenewBefore)):
		next, err := pki.NewCA(now)
		if err != nil {
			return err
		}
		// An operator that comes late has less time.
		lead := max(min(caLead, ca.NotAfter().Sub(now)/2), caOverlap)
		r = caRotation{Next: &next, LeadSeconds: int64(lead.Seconds())}
	}

	format, data := caFormat, []byte(nil)
	if r.Next != nil || r.Previous != nil {
		format = rotatingCAFormat
		if data, err = json.Marshal(r); err != nil {
			return err
		}
	}
	setData(secret, rotationFile, data)
	metav1.SetMetaDataAnnotation(&secret.ObjectMeta, annotationFormat, format)
	return nil
}
