package v1alpha1

// CertificateSource has cert-manager issue a certificate, and renew it.
type CertificateSource struct {
	// issuerRef names the cert-manager issuer that signs.
	// +required
	IssuerRef CertificateIssuerRef `json:"issuerRef"`
}

// CertificateIssuerRef names a cert-manager issuer. One of a namespaced kind must be in Lanyard's own namespace.
type CertificateIssuerRef struct {
	// name of the issuer.
	// +required
	Name ObjectName `json:"name"`

	// kind is Issuer, ClusterIssuer, or that of an external issuer.
	// +optional
	// +kubebuilder:default=Issuer
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[A-Z][A-Za-z0-9]*$`
	Kind string `json:"kind,omitempty"`

	// group is the API group of its kind.
	// +optional
	// +kubebuilder:default=cert-manager.io
	Group ObjectName `json:"group,omitempty"`
}
