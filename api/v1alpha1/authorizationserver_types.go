package v1alpha1

import (
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// AuthorizationServer issues access tokens. The operator runs it, unless it is external.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Cluster,categories=lanyard
// +kubebuilder:metadata:annotations="argocd.argoproj.io/sync-options=Prune=false,Delete=false"
// +kubebuilder:metadata:annotations="kustomize.toolkit.fluxcd.io/prune=disabled"
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Issuer",type=string,JSONPath=`.status.issuer`
// +kubebuilder:validation:XValidation:rule="self.metadata.name.size() <= 40 && !self.metadata.name.contains('.')",message="the name becomes part of a Service's: use at most 40 characters and no dot"
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type AuthorizationServer struct {
	metav1.TypeMeta `json:",inline"`
	// +optional
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec is what the administrator declares.
	// +optional
	// +kubebuilder:default={}
	Spec AuthorizationServerSpec `json:"spec,omitzero"`

	// status is what the operator last saw.
	// +optional
	// +kubebuilder:default={observedGeneration:-1}
	Status AuthorizationServerStatus `json:"status,omitzero"`
}

// AuthorizationServerList is a list of AuthorizationServers.
// +kubebuilder:object:root=true
type AuthorizationServerList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []AuthorizationServer `json:"items"`
}

// AuthorizationServerSpec declares an AuthorizationServer.
// +kubebuilder:validation:XValidation:rule="!has(self.external) || !has(self.tls)",message="tls does not apply to an external server"
// +kubebuilder:validation:XValidation:rule="!has(self.external) || !has(self.oidc)",message="oidc does not apply to an external server"
// +kubebuilder:validation:XValidation:rule="!has(self.external) || has(self.issuer)",message="an external server needs an issuer"
// +kubebuilder:validation:XValidation:rule="has(self.external) == has(oldSelf.external)",message="external cannot be added or removed: create another AuthorizationServer"
// +kubebuilder:validation:XValidation:rule="!has(self.external) || !(has(self.trustedIssuers) || has(self.foreignClients) || has(self.storage) || has(self.podTemplate) || has(self.service) || has(self.mtls))",message="trustedIssuers, foreignClients, storage, podTemplate, service and mtls do not apply to an external server"
// +kubebuilder:validation:XValidation:rule="self.?replicas.orValue(1) <= 1 || self.?storage.?valkey.hasValue()",message="the embedded store serves one replica: for more, set storage.valkey"
type AuthorizationServerSpec struct {
	// issuer is its issuer identifier. The default is the URL of its Service. Changing it ends every token.
	// +optional
	Issuer BaseURL `json:"issuer,omitempty"`

	// namespaceSelector says which namespaces may use it. The default is every namespace.
	// +optional
	NamespaceSelector *metav1.LabelSelector `json:"namespaceSelector,omitempty"`

	// replicas is the number of its pods. More than one needs storage.valkey.
	// +optional
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=1
	Replicas int32 `json:"replicas,omitempty"`

	// storage says where its state is kept. The default is a set of encrypted Secrets, which outlasts the pod.
	// +optional
	Storage *Storage `json:"storage,omitempty"`

	// podTemplate adjusts its pods.
	// +optional
	PodTemplate *PodTemplate `json:"podTemplate,omitempty"`

	// service adjusts its Service.
	// +optional
	Service *ServiceTemplate `json:"service,omitempty"`

	// tls has cert-manager issue the certificate for the hosts of issuer and mtls.url. The default is Lanyard's own CA.
	// +optional
	TLS *CertificateSource `json:"tls,omitempty"`

	// mtls configures the listener that asks for client certificates. That listener is always on.
	// +optional
	MTLS *MTLS `json:"mtls,omitempty"`

	// signing says how its keys are made. The default rotationPeriod is 720h.
	// +optional
	// +kubebuilder:default={}
	Signing Signing `json:"signing,omitzero"`

	// accessTokenLifetime is from 10s to 24h. It is also how long a token outlives a change of access rules.
	// +optional
	// +kubebuilder:default="5m"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('10s') && duration(self) <= duration('24h')",message="must be from 10s to 24h"
	AccessTokenLifetime metav1.Duration `json:"accessTokenLifetime,omitzero"`

	// refreshTokenLifetime is how long a user's delegation to a client with refresh_token lasts, from 1m to 720h.
	// Refreshing does not extend it, and the user's provider is not asked again meanwhile.
	// +optional
	// +kubebuilder:default="24h"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1m') && duration(self) <= duration('720h')",message="must be from 1m to 720h"
	RefreshTokenLifetime metav1.Duration `json:"refreshTokenLifetime,omitzero"`

	// maxDelegationDepth is the most actors that a token may name.
	// +optional
	// +kubebuilder:default=5
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=10
	MaxDelegationDepth int32 `json:"maxDelegationDepth,omitempty"`

	// requireChallenge offers the challenge endpoint, and demands a challenge in every attestation's proof and a nonce in
	// every DPoP proof. Proofs then cannot be made ahead of time, at the cost of a first round trip. A challenge is good
	// for 5 minutes, and comes from POST /challenge or in the headers of any answer to a POST.
	// +optional
	RequireChallenge bool `json:"requireChallenge,omitempty"`

	// clientProfiles are those that an OAuthClient may declare. The default is the registered client profiles.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	ClientProfiles []Profile `json:"clientProfiles,omitempty"`

	// resourceOwners says who may declare which resource, beyond its own namespace's Service names.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=256
	ResourceOwners []ResourceOwner `json:"resourceOwners,omitempty"`

	// trustedIssuers are those whose tokens it accepts as subject tokens, actor tokens and JWT grants.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=32
	TrustedIssuers []TrustedIssuer `json:"trustedIssuers,omitempty"`

	// foreignClients admits clients that have no OAuthClient. The default is none.
	// +optional
	ForeignClients *ForeignClients `json:"foreignClients,omitempty"`

	// oidc lets pods have ordinary OIDC tokens, for clouds and Vault. The default is none.
	// +optional
	OIDC *OIDC `json:"oidc,omitempty"`

	// external marks a server that somebody else runs.
	// +optional
	External *ExternalServer `json:"external,omitempty"`
}

// Storage says where a server keeps its state.
// +kubebuilder:validation:XValidation:rule="!(has(self.embedded) && has(self.valkey))",message="set embedded or valkey, not both"
type Storage struct {
	// valkey is a store that replicas share. Nothing is carried over from one store to another.
	// +optional
	Valkey *ValkeyStorage `json:"valkey,omitempty"`

	// embedded is a store inside the server's one pod.
	// +optional
	Embedded *EmbeddedStorage `json:"embedded,omitempty"`
}

// EmbeddedStorage configures the embedded store.
type EmbeddedStorage struct {
	// volumeClaim keeps the store on a volume. Without it, the store is the default one.
	// +optional
	VolumeClaim *corev1.PersistentVolumeClaimSpec `json:"volumeClaim,omitempty"`
}

// PodTemplate adjusts a server's pods.
type PodTemplate struct {
	// labels are added to the pods.
	// +optional
	Labels map[string]string `json:"labels,omitempty"`

	// annotations are added to the pods.
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`

	// resources are those of the server's container.
	// +optional
	Resources *corev1.ResourceRequirements `json:"resources,omitempty"`

	// nodeSelector places the pods. Whoever takes their node can read the server's keys.
	// +optional
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`

	// tolerations are those of the pods.
	// +optional
	// +listType=atomic
	Tolerations []corev1.Toleration `json:"tolerations,omitempty"`

	// affinity is that of the pods.
	// +optional
	Affinity *corev1.Affinity `json:"affinity,omitempty"`

	// topologySpreadConstraints are those of the pods.
	// +optional
	// +listType=atomic
	TopologySpreadConstraints []corev1.TopologySpreadConstraint `json:"topologySpreadConstraints,omitempty"`

	// priorityClassName is that of the pods.
	// +optional
	PriorityClassName ObjectName `json:"priorityClassName,omitempty"`
}

// ServiceTemplate adjusts a server's Service.
type ServiceTemplate struct {
	// type of the Service. The default is ClusterIP.
	// +optional
	// +kubebuilder:validation:Enum=ClusterIP;NodePort;LoadBalancer
	Type corev1.ServiceType `json:"type,omitempty"`

	// annotations are added to the Service.
	// +optional
	Annotations map[string]string `json:"annotations,omitempty"`
}

// MTLS configures the listener in mtls_endpoint_aliases (RFC 8705, section 5).
type MTLS struct {
	// url is where clients reach it. The default is port 9443 of the Service. TLS must end at the server itself.
	// +optional
	URL BaseURL `json:"url,omitempty"`

	// clientCAs are the authorities of tls_client_auth certificates. Without them that method is off.
	// +optional
	ClientCAs PEM `json:"clientCAs,omitempty"`
}

// ResourceOwner lets some namespaces declare resources within some prefixes.
// +kubebuilder:validation:XValidation:rule="has(self.__namespace__) != has(self.namespaceSelector)",message="set exactly one of namespace and namespaceSelector"
type ResourceOwner struct {
	// namespace is the owner.
	// +optional
	Namespace NamespaceName `json:"namespace,omitempty"`

	// namespaceSelector picks several owners.
	// +optional
	NamespaceSelector *metav1.LabelSelector `json:"namespaceSelector,omitempty"`

	// prefixes match on whole hosts and path segments. In them, {namespace} stands for the owner's name.
	// +required
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	Prefixes []ResourceURL `json:"prefixes"`

	// cluster says that another Lanyard installation serves the resources within the prefixes. A pod that the rules
	// here admit to one of them is given a token of that installation.
	// +optional
	Cluster *RemoteCluster `json:"cluster,omitempty"`
}

// RemoteCluster is the server of another Lanyard installation.
type RemoteCluster struct {
	// issuer is the spec.issuer of that server. Node agents must be able to reach it.
	// +required
	Issuer BaseURL `json:"issuer"`

	// caBundle replaces the system's certificate authorities for calls to it. It may have up to 32 KiB.
	// +optional
	CABundle PEM `json:"caBundle,omitempty"`
}

// AuthorizationServerStatus is the observed state of an AuthorizationServer.
type AuthorizationServerStatus struct {
	Status `json:",inline"`

	// issuer is the issuer identifier in effect.
	// +optional
	Issuer string `json:"issuer,omitempty"`

	// jwks holds its public keys, as JSON. The server publishes, and signs with, only these.
	// +optional
	JWKS string `json:"jwks,omitempty"`

	// oidc describes the issuer of its ordinary OIDC tokens.
	// +optional
	OIDC OIDCStatus `json:"oidc,omitzero"`

	// keyReplacements counts the times that all its keys were replaced at once, as compromised or lost. Each ends every
	// token that rested on them.
	// +optional
	KeyReplacements int64 `json:"keyReplacements,omitempty"`

	// trustedIssuers records which have been removed, so that declaring one again revives none of its tokens.
	// +optional
	// +listType=atomic
	TrustedIssuers []TrustedIssuerRecord `json:"trustedIssuers,omitempty"`
}
