package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ClientAttester holds the rotating keys that sign client attestations, and publishes them.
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
type ClientAttesterSpec struct {
	// signing says how the attester's keys are made. The default rotationPeriod is 24h.
	// +optional
	// +kubebuilder:default={}
	Signing Signing `json:"signing,omitzero"`
}

// ClientAttesterStatus is the observed state of a ClientAttester.
type ClientAttesterStatus struct {
	Status `json:",inline"`

	// issuer is the attester's identifier.
	// +optional
	Issuer string `json:"issuer,omitempty"`

	// jwks holds its public keys, as JSON.
	// +optional
	JWKS string `json:"jwks,omitempty"`
}
