package crd_test

import (
	"testing"

	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions"
	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/validation"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/config/crd"
)

// The API server's own check of a definition covers its defaults and the cost of its CEL rules.
func TestDefinitionsAreValid(t *testing.T) {
	for _, kind := range []string{
		v1alpha1.KindAuthorizationServer, v1alpha1.KindClientAttester, v1alpha1.KindInstanceIssuer,
		v1alpha1.KindInstanceRevocation, v1alpha1.KindOAuthClient, v1alpha1.KindProtectedResource,
	} {
		def, err := crd.Definition(kind)
		if err != nil {
			t.Fatal(err)
		}
		apiextensionsv1.SetDefaults_CustomResourceDefinition(def)
		var internal apiextensions.CustomResourceDefinition
		if err := apiextensionsv1.Convert_v1_CustomResourceDefinition_To_apiextensions_CustomResourceDefinition(
			def, &internal, nil); err != nil {
			t.Fatal(err)
		}
		for _, err := range validation.ValidateCustomResourceDefinition(t.Context(), &internal) {
			t.Errorf("%s: %s: %s", kind, err.Field, err.Detail)
		}
	}
}
