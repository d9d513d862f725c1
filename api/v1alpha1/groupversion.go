// Package v1alpha1 holds Lanyard's custom resources.
//
// +kubebuilder:object:generate=true
// +groupName=lanyard.dev
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

var (
	// GroupVersion is the API group and version of every kind in this package.
	GroupVersion = schema.GroupVersion{Group: "lanyard.dev", Version: "v1alpha1"}

	// SchemeBuilder registers the kinds of this package.
	SchemeBuilder = runtime.NewSchemeBuilder(addKnownTypes)

	// AddToScheme adds the kinds of this package to a scheme.
	AddToScheme = SchemeBuilder.AddToScheme
)

// The names of the kinds.
const (
	KindAuthorizationServer = "AuthorizationServer"
	KindClientAttester      = "ClientAttester"
	KindInstanceIssuer      = "InstanceIssuer"
	KindInstanceRevocation  = "InstanceRevocation"
	KindOAuthClient         = "OAuthClient"
	KindProtectedResource   = "ProtectedResource"
)

// DefaultName names the cluster-scoped object that is used where a reference is left out.
const DefaultName = "default"

func addKnownTypes(s *runtime.Scheme) error {
	s.AddKnownTypes(GroupVersion,
		&AuthorizationServer{}, &AuthorizationServerList{},
		&ClientAttester{}, &ClientAttesterList{},
		&InstanceIssuer{}, &InstanceIssuerList{},
		&InstanceRevocation{}, &InstanceRevocationList{},
		&OAuthClient{}, &OAuthClientList{},
		&ProtectedResource{}, &ProtectedResourceList{},
	)
	metav1.AddToGroupVersion(s, GroupVersion)
	return nil
}
