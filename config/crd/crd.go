// Package crd embeds the CustomResourceDefinitions, for code that applies their rules without an API server.
package crd

import (
	"embed"
	"fmt"
	"strings"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

//go:embed bases/*.yaml
var bases embed.FS

// Definition returns the CustomResourceDefinition of one of Lanyard's kinds.
func Definition(kind string) (*apiextensionsv1.CustomResourceDefinition, error) {
	data, err := bases.ReadFile("bases/lanyard.dev_" + strings.ToLower(kind) + "s.yaml")
	if err != nil {
		return nil, fmt.Errorf("definition of %s: %w", kind, err)
	}
	var def apiextensionsv1.CustomResourceDefinition
	if err := yaml.UnmarshalStrict(data, &def); err != nil {
		return nil, fmt.Errorf("definition of %s: %w", kind, err)
	}
	return &def, nil
}
