package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// InstanceRevocation ends the tokens of a pod or another subject and refuses it new ones. It holds among the
// clients of its namespace, for a pod of that namespace everywhere, and in Lanyard's own namespace for every
// client. Deleting it allows new tokens and revives no old one. A server that was down for all the time that it existed
// never applies it.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Namespaced,categories=lanyard
// +kubebuilder:metadata:annotations="argocd.argoproj.io/sync-options=Prune=false,Delete=false"
// +kubebuilder:metadata:annotations="kustomize.toolkit.fluxcd.io/prune=disabled"
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Pod",type=string,JSONPath=`.spec.podName`
// +kubebuilder:printcolumn:name="Subject",type=string,JSONPath=`.spec.subject`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.spec.reason`,priority=1
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type InstanceRevocation struct {
	metav1.TypeMeta `json:",inline"`
	// +optional
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec is what its author declares.
	// +required
	Spec InstanceRevocationSpec `json:"spec"`

	// status is what the operator last saw.
	// +optional
	// +kubebuilder:default={observedGeneration:-1}
	Status InstanceRevocationStatus `json:"status,omitzero"`
}

// InstanceRevocationList is a list of InstanceRevocations.
// +kubebuilder:object:root=true
type InstanceRevocationList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []InstanceRevocation `json:"items"`
}

// InstanceRevocationSpec says whom to revoke.
// +kubebuilder:validation:XValidation:rule="has(self.podName) != has(self.subject)",message="set exactly one of podName and subject"
type InstanceRevocationSpec struct {
	// podName revokes every pod of this name in this namespace, past or future.
	// +optional
	PodName ObjectName `json:"podName,omitempty"`

	// subject revokes this exact sub, which may be a user's.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=4096
	Subject string `json:"subject,omitempty"`

	// instanceIssuer limits the revocation to what this InstanceIssuer vouched for. The default is any.
	// +optional
	InstanceIssuer ObjectName `json:"instanceIssuer,omitempty"`

	// reason is a note for people. It is not shown to the revoked party.
	// +optional
	// +kubebuilder:validation:MaxLength=1024
	Reason string `json:"reason,omitempty"`
}

// InstanceRevocationStatus is the observed state of an InstanceRevocation.
type InstanceRevocationStatus struct {
	Status `json:",inline"`
}
