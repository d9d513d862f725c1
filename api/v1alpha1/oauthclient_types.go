package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// OAuthClient is an OAuth client. With a workload, each pod that it selects is one of its instances.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Namespaced,categories=lanyard
// +kubebuilder:metadata:annotations="argocd.argoproj.io/sync-options=Prune=false,Delete=false"
// +kubebuilder:metadata:annotations="kustomize.toolkit.fluxcd.io/prune=disabled"
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Server",type=string,JSONPath=`.spec.authorizationServer`
// +kubebuilder:printcolumn:name="Client ID",type=string,JSONPath=`.status.clientID`,priority=1
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type OAuthClient struct {
	metav1.TypeMeta `json:",inline"`
	// +optional
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec is what its author declares.
	// +required
	Spec OAuthClientSpec `json:"spec"`

	// status is what the operator last saw.
	// +optional
	// +kubebuilder:default={observedGeneration:-1}
	Status OAuthClientStatus `json:"status,omitzero"`
}

// OAuthClientList is a list of OAuthClients.
// +kubebuilder:object:root=true
type OAuthClientList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []OAuthClient `json:"items"`
}

// AuthMethod is a way for a client to authenticate to its authorization server.
// +kubebuilder:validation:Enum=client_instance_assertion;private_key_jwt;attest_jwt_client_auth;attest_jwt_client_auth_dpop;tls_client_auth;self_signed_tls_client_auth;spiffe_jwt;spiffe_x509;client_secret_basic;client_secret_post;none
type AuthMethod string

// The authentication methods.
const (
	AuthMethodInstanceAssertion AuthMethod = "client_instance_assertion"
	AuthMethodPrivateKeyJWT     AuthMethod = "private_key_jwt"
	AuthMethodAttestation       AuthMethod = "attest_jwt_client_auth"
	AuthMethodAttestationDPoP   AuthMethod = "attest_jwt_client_auth_dpop"
	AuthMethodTLS               AuthMethod = "tls_client_auth"
	AuthMethodSelfSignedTLS     AuthMethod = "self_signed_tls_client_auth"
	AuthMethodSPIFFEJWT         AuthMethod = "spiffe_jwt"
	AuthMethodSPIFFEX509        AuthMethod = "spiffe_x509"
	AuthMethodSecretBasic       AuthMethod = "client_secret_basic"
	AuthMethodSecretPost        AuthMethod = "client_secret_post"
	AuthMethodNone              AuthMethod = "none"
)

// GrantType is the short name of an OAuth grant type.
// +kubebuilder:validation:Enum=client_credentials;token_exchange;authorization_code;refresh_token;jwt_bearer
type GrantType string

// The grant types.
const (
	GrantClientCredentials GrantType = "client_credentials"
	GrantTokenExchange     GrantType = "token_exchange"
	GrantAuthorizationCode GrantType = "authorization_code"
	GrantRefreshToken      GrantType = "refresh_token"
	GrantJWTBearer         GrantType = "jwt_bearer"
)

// OAuthClientSpec declares an OAuthClient.
// +kubebuilder:validation:XValidation:rule="has(self.secretHash) == self.?authMethod.orValue('client_instance_assertion').startsWith('client_secret_')",message="secretHash goes with the client_secret_ methods, and they need it: 'lanyard secret' makes one"
// +kubebuilder:validation:XValidation:rule="has(self.tlsClient) == (self.?authMethod.orValue('client_instance_assertion') == 'tls_client_auth')",message="tlsClient goes with authMethod tls_client_auth, and that needs it"
// +kubebuilder:validation:XValidation:rule="has(self.spiffe) == self.?authMethod.orValue('client_instance_assertion').startsWith('spiffe_')",message="spiffe goes with the spiffe_ methods, and they need it"
// +kubebuilder:validation:XValidation:rule="!has(self.keys) || !has(self.keys.spiffeBundleEndpoint)",message="a client's keys come from jwks or jwksURI; for SPIFFE, use the spiffe field"
type OAuthClientSpec struct {
	// authorizationServer names the AuthorizationServer that this client gets tokens from.
	// +optional
	// +kubebuilder:default=default
	AuthorizationServer ObjectName `json:"authorizationServer,omitempty"`

	// displayName is the client_name in its document.
	// +optional
	// +kubebuilder:validation:MaxLength=128
	DisplayName string `json:"displayName,omitempty"`

	// profiles is its client_profile. The server's clientProfiles says which are allowed. A public client is no
	// service, so there that value is left out, and it cannot be a web_app.
	// +optional
	// +listType=set
	// +kubebuilder:default={service}
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	Profiles []Profile `json:"profiles,omitempty"`

	// authMethod is how it authenticates. The default is client_instance_assertion, and private_key_jwt at an external
	// server. A client with a secret gets no published document. client_instance_assertion needs workload or
	// instanceIssuers, private_key_jwt needs keys or workload, and the attest_ methods need workload or attesters.
	// self_signed_tls_client_auth needs keys, tls_client_auth needs the server's mtls.clientCAs, and none needs
	// redirectURIs. For client_secret_basic, form-encode the client ID in the header.
	// +optional
	AuthMethod AuthMethod `json:"authMethod,omitempty"`

	// grantTypes are the grants that it may use. It gets refresh tokens only with refresh_token here. A public client that
	// sends no DPoP proof gets a new refresh token at each use. Using the old one again within 10 seconds gives the same
	// successor; later, or once that successor has been used, it ends the delegation.
	// +optional
	// +listType=set
	// +kubebuilder:default={client_credentials,token_exchange}
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=8
	GrantTypes []GrantType `json:"grantTypes,omitempty"`

	// redirectURIs are where a user's browser may bring a code, for authorization_code. Each is https, http on
	// loopback (where any port matches), or has a private scheme such as com.example.app.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	// +kubebuilder:validation:items:MaxLength=2048
	RedirectURIs []string `json:"redirectURIs,omitempty"`

	// workload says which pods of this namespace are its instances.
	// +optional
	Workload *Workload `json:"workload,omitempty"`

	// instanceIssuers may vouch for its instances. The default is the InstanceIssuer "default" with a workload, and
	// none without. A client that has any must present an instance assertion.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	InstanceIssuers []InstanceIssuerRef `json:"instanceIssuers,omitempty"`

	// attesters may attest its instances' keys. The default is the ClientAttester "default" with a workload and an
	// attest_ method, and otherwise none. Beside another method, an attestation is required as a further signal.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=16
	Attesters []AttesterRef `json:"attesters,omitempty"`

	// keys are its public keys, for private_key_jwt and self_signed_tls_client_auth. If a private_key_jwt client with a
	// workload leaves them out, Lanyard keeps a key for it that no pod sees. A jwksURI must have a public address, so give
	// keys inside the cluster as jwks. Signatures may be EdDSA, or of the ES, RS and PS families.
	// +optional
	Keys *Keys `json:"keys,omitempty"`

	// secretHash is the hash of its secret, as "lanyard secret" prints it.
	// +optional
	// +kubebuilder:validation:MaxLength=71
	// +kubebuilder:validation:Pattern=`^sha256:[0-9a-f]{64}$`
	SecretHash string `json:"secretHash,omitempty"`

	// tlsClient names its certificate, for tls_client_auth.
	// +optional
	TLSClient *CertificateName `json:"tlsClient,omitempty"`

	// spiffe names its SVIDs, for spiffe_jwt and spiffe_x509.
	// +optional
	SPIFFE *SPIFFEClient `json:"spiffe,omitempty"`
}

// Workload selects pods. Where both serviceAccounts and podSelector are set, a pod must match both.
// +kubebuilder:validation:XValidation:rule="has(self.serviceAccounts) || has(self.podSelector)",message="set serviceAccounts, podSelector or both"
type Workload struct {
	// serviceAccounts are those that the pods may run as.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	ServiceAccounts []ObjectName `json:"serviceAccounts,omitempty"`

	// podSelector matches the pods' labels. Whoever may label pods here can then make them instances.
	// +optional
	PodSelector *metav1.LabelSelector `json:"podSelector,omitempty"`

	// ownKeys lets a pod have a key or certificate of its own bound, and lets a sidecar stand in for the node
	// agent. Such a key can be copied out of the pod, and Lanyard cannot stop it from signing.
	// +optional
	OwnKeys bool `json:"ownKeys,omitempty"`
}

// InstanceIssuerRef names an InstanceIssuer that a client trusts.
type InstanceIssuerRef struct {
	// name of the InstanceIssuer.
	// +required
	Name ObjectName `json:"name"`

	// spiffeID says which subjects of an external issuer are this client's instances. It is required if that issuer's
	// subjectSyntax is spiffe. "spiffe://example.com/*" takes a whole trust domain.
	// +optional
	SPIFFEID SPIFFEPattern `json:"spiffeID,omitempty"`
}

// CertificateName names a certificate in exactly one way.
// +kubebuilder:validation:XValidation:rule="[has(self.subjectDN), has(self.dnsName), has(self.uri)].exists_one(x, x)",message="set exactly one of subjectDN, dnsName and uri"
type CertificateName struct {
	// subjectDN is its subject, in the form of RFC 4514.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=1024
	SubjectDN string `json:"subjectDN,omitempty"`

	// dnsName is one of its DNS names.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=253
	DNSName string `json:"dnsName,omitempty"`

	// uri is one of its URI names.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	URI string `json:"uri,omitempty"`
}

// SPIFFEClient says which SVIDs authenticate as a client.
type SPIFFEClient struct {
	// id is the SPIFFE ID of the SVIDs.
	// +required
	ID SPIFFEPattern `json:"id"`

	// instanceIssuer names the external InstanceIssuer whose bundle verifies them.
	// +required
	InstanceIssuer ObjectName `json:"instanceIssuer"`
}

// OAuthClientStatus is the observed state of an OAuthClient.
type OAuthClientStatus struct {
	Status `json:",inline"`

	// clientID is its client ID: the URL of its document, unless an external server knows it by another.
	// +optional
	ClientID string `json:"clientID,omitempty"`

	// document is its RFC 7591 metadata, as JSON.
	// +optional
	Document string `json:"document,omitempty"`

	// jwks holds the public keys that Lanyard keeps for it, as JSON.
	// +optional
	JWKS string `json:"jwks,omitempty"`

	// keyReplacements counts the times that all its keys were replaced at once, as compromised or lost. Each ends every
	// token that rested on them.
	// +optional
	KeyReplacements int64 `json:"keyReplacements,omitempty"`

	// guardedPaths are the paths at which it serves, or once served, a ProtectedResource below another. They stay closed
	// once their resource is gone, even if the one above is deleted and created again.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=4096
	// +kubebuilder:validation:items:MaxLength=8192
	GuardedPaths []string `json:"guardedPaths,omitempty"`
}

// MaxGuardedPaths is the most entries in status.guardedPaths.
const MaxGuardedPaths = 4096
