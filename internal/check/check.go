// Package check judges manifests as the operator would, without a cluster and without running any role.
package check

import (
	"fmt"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Verdict says whether an object would be Ready.
type Verdict struct {
	Kind      string `json:"kind"`
	Namespace string `json:"namespace,omitempty"`
	Name      string `json:"name"`
	manifest.Source
	Ready bool `json:"ready"`
	// Reason and Message say why it is not Ready.
	Reason  string `json:"reason,omitempty"`
	Message string `json:"message,omitempty"`
	// Warning holds every warning, with semicolons between them.
	Warning string `json:"warning,omitempty"`
}

// String describes the verdict on one line.
func (v Verdict) String() string {
	text := "Ready"
	if !v.Ready {
		text = fmt.Sprintf("not Ready (%s): %s", v.Reason, v.Message)
	}
	if v.Warning != "" {
		text += "; warning: " + v.Warning
	}
	object := resolve.Ref{Kind: v.Kind, Namespace: v.Namespace, Name: v.Name}
	return manifest.Printable(fmt.Sprintf("%s: %s: %s", v.Source, object, text))
}

// Manifests judges objects as an installation with these settings would.
func Manifests(objects []manifest.Object, settings resolve.Settings) ([]Verdict, error) {
	resolved, objects, err := Resolve(objects, settings)
	if err != nil {
		return nil, err
	}
	return Verdicts(resolved.View(), objects), nil
}

// Resolve returns the Catalog of a cluster to which objects were applied, and all the objects that it holds.
func Resolve(objects []manifest.Object, settings resolve.Settings) (*catalog.Catalog, []manifest.Object, error) {
	objects, err := manifest.Complete(objects)
	if err != nil {
		return nil, nil, err
	}
	resolved := catalog.New(settings)
	now := metav1.Now()
	for _, o := range objects {
		// What a cluster holds already is older than what has yet to be applied, and wins a conflict with it.
		if o.Value.GetCreationTimestamp().Time.IsZero() && !o.Supplied() {
			o.Value.SetCreationTimestamp(now)
		}
		resolved.Apply(o.Value)
	}
	return resolved, objects, nil
}

// Verdicts judges the objects that a view was made from: each of Lanyard's, and each workload that has Lanyard's
// volume or that a client selects. It leaves out a supplied object that is Ready.
func Verdicts(view *catalog.View, objects []manifest.Object) []Verdict {
	var verdicts []Verdict
	namespaces := NamespacesOf(objects)
	selected := selectionsOf(view, objects, namespaces)
	ofPolicy := policyWarnings(view, objects, namespaces, selected)
	for _, o := range objects {
		ref, _ := resolve.RefOf(o.Value)
		found, ok := view.Verdict(ref)
		if workload, isWorkload := o.Workload(); isWorkload {
			found, ok = judgeWorkload(workload, selected[o.Value])
			found = judgeTokenFiles(found, workload, selected[o.Value])
		}
		if !ok || o.Supplied() && found.Problem == nil {
			continue
		}
		var messages []string
		if warning := secretWarning(view, o, objects); warning != "" {
			messages = append(messages, warning)
		} else if found.Warning != nil {
			messages = append(messages, found.Warning.Message)
		}
		v := Verdict{
			Kind:      o.Kind(),
			Namespace: ref.Namespace,
			Name:      ref.Name,
			Source:    o.Source,
			Ready:     found.Problem == nil,
			Warning:   strings.Join(append(messages, ofPolicy[ref]...), "; "),
		}
		if found.Problem != nil {
			v.Reason = found.Problem.Reason
			v.Message = found.Problem.Message
			if field, _, _ := strings.Cut(v.Message, ": "); strings.HasPrefix(field, "spec.") {
				v.Source = o.SourceOf(field)
			}
		}
		verdicts = append(verdicts, v)
	}
	return verdicts
}
