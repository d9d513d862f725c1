package dev

import (
	"fmt"
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// suppliedFile is the source of the objects that complete adds.
const suppliedFile = "<supplied>"

// complete adds what a cluster would have already: the chart's default of each cluster-scoped kind, and the
// namespaces that objects are in.
func complete(objects []manifest.Object) ([]manifest.Object, error) {
	have := map[string]bool{} // by Object.String
	for _, o := range objects {
		have[o.String()] = true
	}
	var text []byte
	supply := func(apiVersion, kind, name string) {
		if key := kind + " " + name; !have[key] {
			have[key] = true
			text = fmt.Appendf(text, "---\n{apiVersion: %s, kind: %s, metadata: {name: %q}}\n", apiVersion, kind, name)
		}
	}
	for _, kind := range []string{v1alpha1.KindAuthorizationServer, v1alpha1.KindInstanceIssuer, v1alpha1.KindClientAttester} {
		supply(v1alpha1.GroupVersion.String(), kind, v1alpha1.DefaultName)
	}
	for _, o := range objects {
		if namespace := o.Value.GetNamespace(); namespace != "" {
			supply("v1", resolve.KindNamespace, namespace)
		}
	}
	supplied, err := manifest.Parse(suppliedFile, text)
	for i := range supplied {
		supplied[i].Source.Line = 0
	}
	return slices.Concat(supplied, objects), err
}

// clone returns objects whose values may be changed.
func clone(objects []manifest.Object) []manifest.Object {
	objects = slices.Clone(objects)
	for i, o := range objects {
		objects[i].Value = o.Value.DeepCopyObject().(manifest.Value)
	}
	return objects
}

// find returns the value of the object of this type and name, or nil.
func find[T manifest.Value](objects []manifest.Object, namespace, name string) T {
	for _, o := range objects {
		if v, ok := o.Value.(T); ok && v.GetNamespace() == namespace && v.GetName() == name {
			return v
		}
	}
	var none T
	return none
}
