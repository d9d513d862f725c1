package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ClaimName is the name of a JWT claim.
// +kubebuilder:validation:MinLength=1
// +kubebuilder:validation:MaxLength=256
type ClaimName string

// TrustedIssuer is somebody else's issuer of tokens about users and services.
type TrustedIssuer struct {
	// name tells it from the server's other trusted issuers.
	// +required
	// +kubebuilder:validation:MaxLength=63
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([-a-z0-9]*[a-z0-9])?$`
	Name string `json:"name"`

	// issuer is the exact iss value of its tokens.
	// +required
	// +kubebuilder:validation:MaxLength=2048
	// +kubebuilder:validation:Pattern=`^\S+$`
	Issuer string `json:"issuer"`

	// keys verify its tokens. By default they are found through the issuer's metadata.
	// +optional
	Keys *Keys `json:"keys,omitempty"`

	// caBundle replaces the system's certificate authorities for finding its metadata and keys.
	// +optional
	CABundle PEM `json:"caBundle,omitempty"`

	// subjectClaim is the claim that names the subject. With email, email_verified must not be false.
	// +optional
	// +kubebuilder:default=sub
	SubjectClaim ClaimName `json:"subjectClaim,omitempty"`

	// subjectPrefix is put before its subjects, and is reserved for it. The default is the name and a colon; ""
	// means none. Two issuers name the same subjects if both set the same prefix and have the same subjectClaim.
	// +optional
	// +kubebuilder:validation:MaxLength=256
	SubjectPrefix *string `json:"subjectPrefix,omitempty"`

	// subjectProfile is the sub_profile of its tokens that name none. A token that marks itself as an application's does
	// not get the profile user from it.
	// +optional
	SubjectProfile Profile `json:"subjectProfile,omitempty"`

	// profiles are the sub_profile values that it may assert. The default is subjectProfile alone. Any other
	// refuses the request.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=64
	Profiles []Profile `json:"profiles,omitempty"`

	// claims are shown to an access rule's "when" as subject.claims. A token is refused if it says that one of them was
	// left out, as Entra ID does with groups past 200, so have Entra ID send only the application's groups. If the
	// provider refuses the access token at UserInfo, as AD FS can, a sign-in has only the ID token's claims.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=16
	Claims []ClaimName `json:"claims,omitempty"`

	// when is a CEL condition over claims, which holds all those of a token. A token is refused unless it is true, also
	// at a sign-in. An error refuses too.
	// +optional
	// +kubebuilder:validation:MaxLength=2048
	When string `json:"when,omitempty"`

	// scopeMapping turns its scope or scp values into this server's; values that it does not list are dropped. By
	// default they are taken as they are.
	// +optional
	// +kubebuilder:validation:MaxProperties=128
	ScopeMapping map[string][]Scope `json:"scopeMapping,omitempty"`

	// presenters may present its tokens that are addressed to this server.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	Presenters []ClientMatch `json:"presenters,omitempty"`

	// trustActors accepts an act chain in its tokens. Without it, such tokens are refused.
	// +optional
	TrustActors bool `json:"trustActors,omitempty"`

	// cluster says that it is the server of another Lanyard installation, whose pods may then ask for tokens here. Their
	// subjects begin with its name and a colon, and an access rule names their clients by the clientID
	// urn:lanyard:cluster:<name>/<namespace>/<client>. It excludes subjectPrefix, subjectClaim, presenters, audiences and
	// login. A user's claims do not cross, and nothing is renewed here. To act for one of its pods, an API needs that
	// pod's clientID in its rule's subjects, unless the pod has that access itself. A third cluster knows every such pod
	// as urn:lanyard:cluster:<its name for this cluster>/-. If the caller's OAuthClient is deleted, its open calls close
	// within 60 seconds.
	// +optional
	Cluster bool `json:"cluster,omitempty"`

	// audiences are its own names for this server's clients.
	// +optional
	// +listType=map
	// +listMapKey=value
	// +kubebuilder:validation:MaxItems=64
	Audiences []AudienceAlias `json:"audiences,omitempty"`

	// login lets users sign in there, for the authorization code grant. It must be an OpenID provider, and know the
	// redirect URI <the server's issuer>/login/<name>/callback.
	// +optional
	Login *Login `json:"login,omitempty"`
}

// TrustedIssuerRecord is what the operator has seen of one trusted issuer, or of its login.
type TrustedIssuerRecord struct {
	// issuer is the iss value of its tokens.
	// +required
	Issuer string `json:"issuer"`

	// login is true if this record is about the issuer's login alone.
	// +optional
	Login bool `json:"login,omitempty"`

	// removals counts the times that it was removed. Each ends every token that rested on it.
	// +optional
	Removals int64 `json:"removals,omitempty"`

	// removedAt is set while it is not declared. The record is dropped 31 days later.
	// +optional
	RemovedAt *metav1.Time `json:"removedAt,omitempty"`
}

// Login is a server's registration at an OpenID provider.
type Login struct {
	// clientID is the server's client ID at the provider.
	// +required
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	ClientID string `json:"clientID"`

	// scopes are asked of the provider. openid always is.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=32
	Scopes []Scope `json:"scopes,omitempty"`

	// secretRef names a Secret whose key clientSecret holds the server's client secret at the provider.
	// +required
	SecretRef SecretRef `json:"secretRef"`
}

// AudienceAlias says which clients an aud value of a trusted issuer stands for.
type AudienceAlias struct {
	// value is the aud value, or the client_id of an access token that has no aud.
	// +required
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=2048
	Value string `json:"value"`

	// clients may exchange tokens with that audience.
	// +required
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	Clients []ClientMatch `json:"clients"`
}

// ForeignClients admits clients that have no OAuthClient. They still need an access rule.
type ForeignClients struct {
	// metadataDocuments admits clients whose ID is the URL of their document. The longest prefix applies. A document's URL
	// may not redirect.
	// +optional
	// +listType=map
	// +listMapKey=prefix
	// +kubebuilder:validation:MaxItems=64
	MetadataDocuments []MetadataDocuments `json:"metadataDocuments,omitempty"`

	// registration turns on dynamic client registration (RFC 7591). A grant type or redirect URI that cannot be used here
	// is dropped, and the rest still works. A registration cannot be changed or deleted: take the client out of the access
	// rules instead.
	// +optional
	Registration *Registration `json:"registration,omitempty"`
}

// ForeignPolicy limits what foreign clients may say of themselves.
type ForeignPolicy struct {
	// profiles are those that such a client and its instance issuers may claim. The default is none.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=64
	Profiles []Profile `json:"profiles,omitempty"`

	// issuers are further instance issuers that it may list, beyond InstanceIssuers and those on the origin of its
	// client ID or of their own key URL.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=64
	// +kubebuilder:validation:items:MaxLength=2048
	Issuers []string `json:"issuers,omitempty"`

	// attesters are the external ClientAttesters that may vouch for such a client. Without any, it cannot use the
	// attest_ methods. Beside another method, an attestation is verified if it is sent.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=16
	Attesters []AttesterRef `json:"attesters,omitempty"`

	// redirectSchemes are further schemes that its redirect URIs may have, such as vscode. Without them a redirect URI
	// is https, http on loopback, or has a scheme with a dot. Any program on a device can claim such a scheme.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=32
	// +kubebuilder:validation:items:MaxLength=64
	// +kubebuilder:validation:items:Pattern=`^[a-z][-+a-z0-9]*$`
	RedirectSchemes []string `json:"redirectSchemes,omitempty"`

	// allowPrivateAddresses lets its URLs lead to loopback and private networks. Link-local addresses stay refused.
	// +optional
	AllowPrivateAddresses bool `json:"allowPrivateAddresses,omitempty"`

	// caBundle replaces the system's certificate authorities for fetching its URLs.
	// +optional
	CABundle PEM `json:"caBundle,omitempty"`
}

// MetadataDocuments admits the clients whose IDs lie within a prefix.
type MetadataDocuments struct {
	// prefix matches on whole hosts and path segments.
	// +required
	Prefix BaseURL `json:"prefix"`

	// requireEndorsement accepts one of attesters only for a client whose document lists it in client_attesters, with its
	// issuer and jwksURI. A document can never add an attester. Requests then need client_id, and attestations need iss
	// and kid. An OAuthClient's own document endorses each of its attesters that has an issuer and a key URL.
	// +optional
	RequireEndorsement bool `json:"requireEndorsement,omitempty"`

	ForeignPolicy `json:",inline"`
}

// Registration admits clients that register themselves.
// +kubebuilder:validation:XValidation:rule="has(self.secretRef) || has(self.open)",message="set secretRef, open or both"
type Registration struct {
	// secretRef names a Secret whose key initialAccessToken holds the token that lets any kind of client register.
	// +optional
	SecretRef SecretRef `json:"secretRef,omitzero"`

	// open lets anybody register a public client with no token, as MCP clients do. Such a client can only act for a person
	// who consents, and an access rule for "lanyard-client-*" matches it. Nothing is stored for it. It gets the code
	// grant, whatever it asked for, and an ID that begins with "lanyard-client-open.". Removing open, or rotating the
	// server's keys as compromised, ends all such clients.
	// +optional
	Open *OpenRegistration `json:"open,omitempty"`

	ForeignPolicy `json:",inline"`
}

// OpenRegistration configures registration without an initial access token.
type OpenRegistration struct {
	// lifetime is how long such a registration lasts, from 1h to 8760h. Its delegations end with it, and the client
	// must register again. A change applies to earlier registrations too.
	// +optional
	// +kubebuilder:default="2160h"
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1h') && duration(self) <= duration('8760h')",message="must be from 1h to 8760h"
	Lifetime metav1.Duration `json:"lifetime,omitzero"`
}
