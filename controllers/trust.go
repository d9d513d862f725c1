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
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

const (
	// trustLead is twice the time in which a kubelet, with its default settings, refreshes a mounted volume.
	trustLead = 3 * time.Minute

	anchorsFile    = "anchors.json"
	anchorsVersion = 1
)

// anchors are the CAs of others that agents must trust for one listener. They are stored in its Secret, from where
// the installation takes them into the bundle.
type anchors struct {
	Version int      `json:"version"`
	List    []anchor `json:"anchors"`
}

type anchor struct {
	PEM string `json:"pem"`
	// Since is when it was first seen in the bundle.
	Since  time.Time `json:"since,omitzero"`
	Served bool      `json:"served,omitempty"`
	// Until is set once it is no longer served: pods take a while to follow.
	Until time.Time `json:"until,omitzero"`
}

func anchorsOf(secret *corev1.Secret) (*anchors, error) {
	a := &anchors{}
	if data, ok := secret.Data[anchorsFile]; !ok {
		a.Version = anchorsVersion
	} else if json.Unmarshal(data, a) != nil {
		return nil, errors.New(anchorsFile + " is not the expected JSON")
	}
	if a.Version != anchorsVersion {
		return nil, fmt.Errorf("%s has version %d and this release reads %d", anchorsFile, a.Version, anchorsVersion)
	}
	return a, nil
}

// trusted asks for a CA to be in the bundle, and reports whether it has been there long enough.
func (a *anchors) trusted(p *pass, ca []byte, bundle string, now time.Time) bool {
	a.List = slices.DeleteFunc(a.List, func(e anchor) bool { return !e.Served && e.PEM != string(ca) })
	n := slices.IndexFunc(a.List, func(e anchor) bool { return e.PEM == string(ca) })
	if n < 0 {
		n, a.List = len(a.List), append(a.List, anchor{PEM: string(ca)})
	}
	e := &a.List[n]
	e.Until = time.Time{}
	if e.Since.IsZero() {
		if !strings.Contains(bundle, e.PEM) {
			p.pollWithin(pollInterval)
			return false
		}
		e.Since = now.UTC()
	}
	if from := e.Since.Add(trustLead); from.After(now) {
		p.dueAt(from)
		return false
	}
	return true
}

// serve notes the CA of what is served from now on, if agents need it, and retires the others.
func (a *anchors) serve(ca []byte, now time.Time) {
	a.List = slices.DeleteFunc(a.List, func(e anchor) bool { return !e.Served && e.PEM != string(ca) })
	for n := range a.List {
		if e := &a.List[n]; e.PEM == string(ca) {
			e.Served = true
		} else if e.Until.IsZero() {
			e.Until = now.Add(trustLead).UTC()
		}
	}
}

func (a *anchors) store(p *pass, secret *corev1.Secret, now time.Time) {
	a.List = slices.DeleteFunc(a.List, func(e anchor) bool { return !e.Until.IsZero() && !e.Until.After(now) })
	for _, e := range a.List {
		p.dueAt(e.Until)
	}
	if len(a.List) == 0 {
		setData(secret, anchorsFile, nil)
	} else if data, err := json.Marshal(a); err == nil { // Only a year past 9999 fails.
		setData(secret, anchorsFile, data)
	}
}

// isServing reports whether a Secret is the one that a listener has mounted.
func isServing(secret client.Object) bool {
	ref := ownerOf(secret)
	return (ref == installation.ref && secret.GetName() == names.IssuerTLS) ||
		(ref.Kind == v1alpha1.KindAuthorizationServer && secret.GetName() == names.ServerTLS(ref.Name))
}

func (o *Operator) listServing(ctx context.Context) ([]corev1.Secret, error) {
	var list corev1.SecretList
	if err := o.live.List(ctx, &list, client.InNamespace(o.options.Settings.Namespace), client.MatchingFields{"type": string(corev1.SecretTypeTLS)}); err != nil {
		return nil, fmt.Errorf("listing the serving certificates: %w", err)
	}
	return slices.DeleteFunc(list.Items, func(secret corev1.Secret) bool { return !isServing(&secret) }), nil
}

func (o *Operator) readBundle(ctx context.Context) (string, error) {
	bundle, err := load[corev1.ConfigMap](ctx, o, installation, names.CA)
	if err != nil {
		return "", err
	}
	return bundle.Data[names.CAFile], nil
}

// syncBundle publishes all that agents and pods must trust, starting with the CA that signs.
func (o *Operator) syncBundle(ctx context.Context, ca authority, serving []corev1.Secret) error {
	var others []string
	for _, secret := range serving {
		if a, err := anchorsOf(&secret); err == nil { // Its owner reports the error.
			for _, e := range a.List {
				others = append(others, e.PEM)
			}
		}
	}
	slices.Sort(others)
	_, err := ensure(ctx, o, installation, names.CA, func(bundle *corev1.ConfigMap) error {
		bundle.Data = map[string]string{names.CAFile: string(ca.bundle()) + strings.Join(slices.Compact(others), "")}
		return nil
	})
	return err
}
