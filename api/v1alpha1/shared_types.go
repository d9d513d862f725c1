package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ObjectName is the name of a Kubernetes object.
// +kubebuilder:validation:MaxLength=253
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$`
type ObjectName string

// NamespaceName is the name of a namespace.
// +kubebuilder:validation:MaxLength=63
// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
type NamespaceName string

// HTTPSURL is an absolute https URL with no user or fragment.
// +kubebuilder:validation:MaxLength=2048
// +kubebuilder:validation:Pattern=`^https://[^\s/?#@]+([/?][^\s#]*)?$`
type HTTPSURL string

// BaseURL is an absolute https URL with no user, query or fragment.
// +kubebuilder:validation:MaxLength=2048
// +kubebuilder:validation:Pattern=`^https://[^\s/?#@]+(/[^\s?#]*)?$`
type BaseURL string

// ResourceURL is an absolute http or https URL with no user, query or fragment.
// +kubebuilder:validation:MaxLength=2048
// +kubebuilder:validation:Pattern=`^https?://[^\s/?#@]+(/[^\s?#]*)?$`
type ResourceURL string

// Scope is one OAuth scope value (RFC 6749, section 3.3).
// +kubebuilder:validation:MaxLength=256
// +kubebuilder:validation:Pattern=`^[\x21\x23-\x5B\x5D-\x7E]+$`
type Scope string

// Profile is one entity profile: a registered one such as service or ai_agent, or a private one that begins with
// its owner's name, such as com.example.robot or example_robot. Letter case is ignored.
// +kubebuilder:validation:MaxLength=128
// +kubebuilder:validation:Pattern=`^[A-Za-z0-9._-]+$`
type Profile string

// Algorithm is a JWS signature algorithm.
type Algorithm string

// PEM holds one or more certificates in PEM form.
// +kubebuilder:validation:MaxLength=262144
type PEM string

// SPIFFEPattern is a SPIFFE ID, or one that ends in "/*" for every ID below it.
// +kubebuilder:validation:MaxLength=2048
// +kubebuilder:validation:Pattern=`^spiffe://[a-z0-9._-]+(/[A-Za-z0-9._-]+)*(/\*)?$`
type SPIFFEPattern string

// TrustDomain is the name of a SPIFFE trust domain.
// +kubebuilder:validation:MaxLength=255
// +kubebuilder:validation:Pattern=`^[a-z0-9._-]+$`
type TrustDomain string

// SecretRef names a Secret in Lanyard's own namespace.
type SecretRef struct {
	// name of the Secret.
	// +required
	Name ObjectName `json:"name"`
}

// Signing says how keys that Lanyard makes are used and replaced.
type Signing struct {
	// algorithm of new keys. A change takes effect after ten minutes, once verifiers have seen the new key.
	// +optional
	// +kubebuilder:default=ES256
	// +kubebuilder:validation:Enum=ES256;ES384;RS256;PS256;EdDSA
	Algorithm Algorithm `json:"algorithm,omitempty"`

	// rotationPeriod is how long each key signs, from 1h to 8760h. The next key is published one period ahead.
	// +optional
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1h') && duration(self) <= duration('8760h')",message="must be from 1h to 8760h"
	RotationPeriod metav1.Duration `json:"rotationPeriod,omitzero"`
}

// Keys says where somebody else's public keys come from.
// +kubebuilder:validation:XValidation:rule="[has(self.jwks), has(self.jwksURI), has(self.spiffeBundleEndpoint)].exists_one(x, x)",message="set exactly one of jwks, jwksURI and spiffeBundleEndpoint"
// +kubebuilder:validation:XValidation:rule="!(has(self.jwks) && has(self.caBundle))",message="caBundle applies only to keys that are fetched"
type Keys struct {
	// jwks is a JSON Web Key Set of public keys, as a JSON string.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=262144
	JWKS string `json:"jwks,omitempty"`

	// jwksURI is the URL of a JSON Web Key Set. It is cached as its Cache-Control says, from a minute to an hour, and
	// serves an hour longer while its host is down. An unknown kid fetches it again, at most every 10 seconds. A tenant's
	// URL may redirect only within its origin.
	// +optional
	JWKSURI HTTPSURL `json:"jwksURI,omitempty"`

	// spiffeBundleEndpoint is the URL of a SPIFFE bundle endpoint with the https_web profile.
	// +optional
	SPIFFEBundleEndpoint HTTPSURL `json:"spiffeBundleEndpoint,omitempty"`

	// caBundle replaces the system's certificate authorities for the fetch.
	// +optional
	CABundle PEM `json:"caBundle,omitempty"`
}

// ClientMatch picks OAuth clients: one by name, all those of some namespaces, or foreign ones by client ID.
// +kubebuilder:validation:XValidation:rule="[has(self.name) || has(self.__namespace__), has(self.namespaceSelector), has(self.clientID)].exists_one(x, x)",message="set name, namespace, both of them, namespaceSelector alone or clientID alone"
type ClientMatch struct {
	// name of an OAuthClient. Left out, every OAuthClient of the namespace matches.
	// +optional
	Name ObjectName `json:"name,omitempty"`

	// namespace of the OAuthClient. In a ProtectedResource, the default is its own.
	// +optional
	Namespace NamespaceName `json:"namespace,omitempty"`

	// namespaceSelector matches every OAuthClient of the namespaces that it selects.
	// +optional
	NamespaceSelector *metav1.LabelSelector `json:"namespaceSelector,omitempty"`

	// clientID matches a foreign client, which has no OAuthClient. If it ends in "/*", it matches every ID below it.
	// "lanyard-client-*" matches every registered client.
	// +optional
	// +kubebuilder:validation:MaxLength=2048
	// +kubebuilder:validation:Pattern=`^([^\s*]+(/\*)?|lanyard-client-\*)$`
	ClientID string `json:"clientID,omitempty"`
}
