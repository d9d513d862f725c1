package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ClientAttester vouches that a key belongs to an instance of a client. Lanyard runs it for this cluster's pods, with
// rotating keys, unless it is external.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster,categories=lanyard
// +kubebuilder:metadata:annotations="argocd.argoproj.io/sync-options=Prune=false,Delete=false"
// +kubebuilder:metadata:annotations="kustomize.toolkit.fluxcd.io/prune=disabled"
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Issuer",type=string,JSONPath=`.status.issuer`,priority=1
// +kubebuilder:validation:XValidation:rule="self.metadata.name.size() <= 63",message="the name may have at most 63 characters"
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type ClientAttester struct {
	metav1.TypeMeta `json:",inline"`
	// +optional
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec is what the administrator declares.
	// +optional
	// +kubebuilder:default={}
	Spec ClientAttesterSpec `json:"spec,omitzero"`

	// status is what the operator last saw.
	// +optional
	// +kubebuilder:default={observedGeneration:-1}
	Status ClientAttesterStatus `json:"status,omitzero"`
}

// ClientAttesterList is a list of ClientAttesters.
// +kubebuilder:object:root=true
type ClientAttesterList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []ClientAttester `json:"items"`
}

// ClientAttesterSpec declares a ClientAttester.
// +kubebuilder:validation:XValidation:rule="has(self.external) == has(oldSelf.external)",message="external cannot be added or removed: create another ClientAttester"
// +kubebuilder:validation:XValidation:rule="!has(self.external) || !has(self.certificate)",message="certificate does not apply to an external attester"
type ClientAttesterSpec struct {
	// namespaceSelector says which namespaces may use this attester. The default is every namespace.
	// +optional
	NamespaceSelector *metav1.LabelSelector `json:"namespaceSelector,omitempty"`

	// attestationLifetime is how long an attestation is valid, from 10s to 24h. For that long an external server
	// accepts a revoked pod that has a key of its own.
	// +optional
	// +kubebuilder:default="10m"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('10s') && duration(self) <= duration('24h')",message="must be from 10s to 24h"
	AttestationLifetime metav1.Duration `json:"attestationLifetime,omitzero"`

	// external describes an attester that somebody else runs.
	// +optional
	External *ExternalAttester `json:"external,omitempty"`

	// signing says how the attester's keys are made. The default rotationPeriod is 24h.
	// +optional
	// +kubebuilder:default={}
	Signing Signing `json:"signing,omitzero"`

	// certificate has cert-manager make and certify its keys. Attestations then carry the chain, as x5c. Servers should
	// pin the certificate's URI, which is status.issuer.
	// +optional
	Certificate *CertificateSource `json:"certificate,omitempty"`
}

// ExternalAttester says how somebody else's attestations are verified.
// +kubebuilder:validation:XValidation:rule="[has(self.keys), has(self.macSecretRef), has(self.x5c)].exists_one(x, x)",message="set exactly one of keys, macSecretRef and x5c"
// +kubebuilder:validation:XValidation:rule="!has(self.instanceIDs) || !self.instanceIDs || has(self.issuer)",message="instanceIDs needs issuer"
type ExternalAttester struct {
	// issuer is the iss of its attestations, by which clients endorse it. A server checks it under requireEndorsement
	// and instanceIDs.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	Issuer string `json:"issuer,omitempty"`

	// instanceIDs has a server demand client_instance_id in its attestations, hold refresh tokens to that instance, and
	// put client_instance in access tokens. It never sets sub or act. The attestations also need iss and iat. Only a token
	// for one resource has the claim, and its id differs for each resource.
	// +optional
	InstanceIDs bool `json:"instanceIDs,omitempty"`

	// keys are its public keys. If they have a URL, an attestation's jku may be that URL and no other.
	// +optional
	Keys *Keys `json:"keys,omitempty"`

	// macSecretRef names a Secret whose key "key" holds the secret of its MACs, byte for byte: at least 32 bytes for
	// HS256, 48 for HS384 and 64 for HS512. Naming another Secret replaces the pods of every server. Whoever can read the
	// Secret can attest.
	// +optional
	MACSecretRef *SecretRef `json:"macSecretRef,omitempty"`

	// x5c trusts the certificate that an attestation carries. Revocation lists are not read.
	// +optional
	X5C *AttesterCertificate `json:"x5c,omitempty"`

	// maxAge, from 10s, refuses an older attestation, or one with no iat, with use_fresh_attestation. By default
	// one is good until it expires.
	// +optional
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('10s')",message="must be at least 10s"
	MaxAge metav1.Duration `json:"maxAge,omitzero"`
}

// AttesterCertificate says which certificates are an attester's.
type AttesterCertificate struct {
	// trustAnchors are the authorities that the chain must lead to.
	// +required
	TrustAnchors PEM `json:"trustAnchors"`

	CertificateName `json:",inline"`
}

// AttesterRef names a ClientAttester.
type AttesterRef struct {
	// name of the ClientAttester.
	// +required
	Name ObjectName `json:"name"`
}

// ClientAttesterStatus is the observed state of a ClientAttester.
type ClientAttesterStatus struct {
	Status `json:",inline"`

	// issuer is the attester's identifier. An external one has none.
	// +optional
	Issuer string `json:"issuer,omitempty"`

	// jwks holds its public keys, as JSON.
	// +optional
	JWKS string `json:"jwks,omitempty"`

	// keyReplacements counts the times that all its keys were replaced at once, as compromised or lost. Each ends every
	// token that rested on them.
	// +optional
	KeyReplacements int64 `json:"keyReplacements,omitempty"`
}
