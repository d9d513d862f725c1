package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ProtectedResource is an API that accepts tokens, with the rules for who may get one.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:scope=Namespaced,categories=lanyard
// +kubebuilder:metadata:annotations="argocd.argoproj.io/sync-options=Prune=false,Delete=false"
// +kubebuilder:metadata:annotations="kustomize.toolkit.fluxcd.io/prune=disabled"
// +kubebuilder:metadata:annotations="helm.sh/resource-policy=keep"
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Resource",type=string,JSONPath=`.spec.resource`
// +kubebuilder:printcolumn:name="Mode",type=string,JSONPath=`.spec.mode`
// +kubebuilder:printcolumn:name="Server",type=string,JSONPath=`.spec.authorizationServer`,priority=1
// +kubebuilder:printcolumn:name="Status",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].message`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type ProtectedResource struct {
	metav1.TypeMeta `json:",inline"`
	// +optional
	metav1.ObjectMeta `json:"metadata,omitzero"`

	// spec is what its author declares.
	// +required
	Spec ProtectedResourceSpec `json:"spec"`

	// status is what the operator last saw.
	// +optional
	// +kubebuilder:default={observedGeneration:-1}
	Status ProtectedResourceStatus `json:"status,omitzero"`
}

// ProtectedResourceList is a list of ProtectedResources.
// +kubebuilder:object:root=true
type ProtectedResourceList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitzero"`
	Items           []ProtectedResource `json:"items"`
}

// TokenFormat is the form of an access token.
// +kubebuilder:validation:Enum=JWT;Opaque
type TokenFormat string

// The token formats.
const (
	TokenFormatJWT    TokenFormat = "JWT"
	TokenFormatOpaque TokenFormat = "Opaque"
)

// Verification is how a resource's requests are verified.
// +kubebuilder:validation:Enum=Local;Online
type Verification string

// The ways to verify.
const (
	VerificationLocal  Verification = "Local"
	VerificationOnline Verification = "Online"
)

// ProtectedResourceSpec declares a ProtectedResource.
type ProtectedResourceSpec struct {
	// authorizationServer names the AuthorizationServer that issues its tokens.
	// +optional
	// +kubebuilder:default=default
	AuthorizationServer ObjectName `json:"authorizationServer,omitempty"`

	// resource is its identifier, and the aud of its tokens. It must be on a Service name of this namespace, such as
	// http://orders.shop.svc, or within a prefix that the server's resourceOwners gives to this namespace. If two
	// resources have the same URL, the older keeps it, even while it is not Ready.
	// +required
	Resource ResourceURL `json:"resource"`

	// displayName is what the pages for people call it. They always show its name, namespace and identifier as well.
	// +optional
	// +kubebuilder:validation:MaxLength=128
	DisplayName string `json:"displayName,omitempty"`

	// urls are where else it is called, under the same rule of ownership. The longest prefix of a URL wins. Here and in
	// resource, orders.shop.svc also covers orders.shop, and orders within shop, unless that host is in resourceOwners or
	// is Lanyard's own. http://*.db.shop.svc covers each pod of the headless Service db by name, and is the only kind of
	// wildcard. A short name could be a public host, so a caller in another namespace must write the .svc for https, and
	// for a pod whose name does not end in a number.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=16
	URLs []ResourceURL `json:"urls,omitempty"`

	// servedBy names the OAuthClients of this namespace that may verify, introspect and exchange its tokens.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=16
	ServedBy []ObjectName `json:"servedBy,omitempty"`

	// inheritDeletedPaths applies its rules at the path of a deleted resource below it, even if that one is only being
	// replaced. Otherwise requests there are refused. Paths that it has inherited stay open when this is unset again.
	// +optional
	InheritDeletedPaths bool `json:"inheritDeletedPaths,omitempty"`

	// scopes are those that it knows. A scope's name means nothing at another resource.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MaxItems=128
	Scopes []Scope `json:"scopes,omitempty"`

	// scopeDescriptions tell a person what each of its scopes allows, such as "See your orders".
	// +optional
	// +kubebuilder:validation:MaxProperties=128
	ScopeDescriptions map[string]ScopeDescription `json:"scopeDescriptions,omitempty"`

	// routes say what each request needs. The most specific decides: one with a tool, for a POST to its own path, then an
	// exact path, then the longer path, then a named method. If there are any, a request that matches none is refused.
	// Without them, each request needs a good token and no particular scope.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=128
	Routes []Route `json:"routes,omitempty"`

	// mode is Enforce, or Audit, which refuses nothing. There a request that is not allowed reaches the API as one from
	// nobody, with its own Authorization and no Lanyard header or Go Caller, and is logged. Nobody is asked for approval,
	// and the app must keep its own checks. A client that no rule admits sends its request as it is. So does a proxy that
	// could not otherwise deliver its app's own Authorization header. A request that fits no resource, such as one with a
	// dot segment, passes only if all the pod's resources are in Audit mode. At a gateway, a Lanyard header that could
	// reach the app is still refused.
	// +optional
	// +kubebuilder:default=Enforce
	Mode Mode `json:"mode,omitempty"`

	// downstream is what it calls in turn for its callers. A client in servedBy can exchange its tokens for these
	// resources, and for no other. Their own access rules still decide. An entry with neither scopes nor byScope gives all
	// the scopes there, but only to a token that has all the scopes here.
	// +optional
	// +listType=map
	// +listMapKey=resource
	// +kubebuilder:validation:MaxItems=16
	Downstream []Downstream `json:"downstream,omitempty"`

	// tokenFormat is the form of its tokens. An Opaque one must be introspected.
	// +optional
	// +kubebuilder:default=JWT
	TokenFormat TokenFormat `json:"tokenFormat,omitempty"`

	// verification is Local, which checks a JWT with the server's keys, hears of a revocation within 2 seconds and goes
	// on while the server is down, or Online, which also asks the server about every request. That sees a revocation
	// at once, and refuses when the server stays down.
	// +optional
	// +kubebuilder:default=Local
	Verification Verification `json:"verification,omitempty"`

	// allowBearer permits tokens that are bound to no key. It never applies to an instance's token.
	// +optional
	AllowBearer bool `json:"allowBearer,omitempty"`

	// attesters, if there are any, makes every request need a client attestation by one of them beside its token.
	// None may sign by MAC.
	// +optional
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=16
	Attesters []AttesterRef `json:"attesters,omitempty"`

	// access says who may get a token. Nothing is allowed that no rule allows, and matching rules add up. If a rule
	// allows a pod more scopes, it gets a new token within about 35 seconds, unless the rule is for Self and has a when.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=64
	Access []AccessRule `json:"access,omitempty"`
}

// Downstream is a resource that another one calls for its callers. With neither scopes nor byScope, a token gets all
// the scopes there if it has all the scopes here, and is refused otherwise.
// +kubebuilder:validation:XValidation:rule="!(has(self.scopes) && has(self.byScope))",message="set scopes or byScope, not both"
type Downstream struct {
	// resource names a ProtectedResource as <namespace>/<name>, or as <name> in this namespace.
	// +required
	// +kubebuilder:validation:MaxLength=317
	// +kubebuilder:validation:Pattern=`^([a-z0-9][-a-z0-9]*/)?[a-z0-9][-a-z0-9.]*$`
	Resource string `json:"resource"`

	// scopes are the most that a token gets there, whichever scopes it has here.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=128
	Scopes []Scope `json:"scopes,omitempty"`

	// byScope maps each scope of this resource to the most that it gives there. A token with none of these scopes is
	// refused. For a resource that has no scopes, map to an empty list.
	// +optional
	// +kubebuilder:validation:MinProperties=1
	// +kubebuilder:validation:MaxProperties=128
	ByScope map[string]ScopeList `json:"byScope,omitempty"`
}

// ScopeDescription says in a few words what a scope allows.
// +kubebuilder:validation:MinLength=1
// +kubebuilder:validation:MaxLength=256
type ScopeDescription string

// ScopeList is a list of scopes.
// +kubebuilder:validation:MaxItems=128
type ScopeList []Scope

// Role is how a caller relates to the subject of a token.
// +kubebuilder:validation:Enum=Self;Delegate;Impersonate
type Role string

// The roles.
const (
	// RoleSelf has no principal but the caller.
	RoleSelf Role = "Self"
	// RoleDelegate acts for another subject.
	RoleDelegate Role = "Delegate"
	// RoleImpersonate exchanges a token and is not named in the result. It never applies to an instance.
	RoleImpersonate Role = "Impersonate"
)

// AccessRule allows some clients some scopes.
// +kubebuilder:validation:XValidation:rule="!has(self.renewableFor) || self.__as__.exists(r, r != 'Self')",message="renewableFor needs Delegate or Impersonate in as"
// +kubebuilder:validation:XValidation:rule="!has(self.subjects) || self.__as__.exists(r, r != 'Self')",message="subjects needs Delegate or Impersonate in as"
// +kubebuilder:validation:XValidation:rule="!('Impersonate' in self.__as__) || !self.requireInstance",message="an instance never impersonates: set requireInstance to false"
type AccessRule struct {
	// clients are those that the rule applies to.
	// +required
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	Clients []ClientMatch `json:"clients"`

	// scopes are those that it allows. The default is all of the resource's.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=128
	Scopes []Scope `json:"scopes,omitempty"`

	// as says for whom the client may act: Self, another subject as its Delegate, or unnamed by Impersonate.
	// +optional
	// +listType=set
	// +kubebuilder:default={Self}
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=3
	As []Role `json:"as,omitempty"`

	// subjects are the workloads that the clients may act for, beyond those that are always admitted: a workload of
	// this namespace, and one that could get the same scopes here as Self. It does not concern people or other
	// subjects of trusted issuers.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=64
	Subjects []ClientMatch `json:"subjects,omitempty"`

	// requireInstance admits only callers that present an instance assertion.
	// +optional
	// +kubebuilder:default=true
	RequireInstance *bool `json:"requireInstance,omitempty"`

	// renewableFor lets a delegation go on here after its first subject token has expired, until this long after it
	// began, from 1s to 720h. An exchange then also returns a refresh token, if the client has the refresh_token grant.
	// By default a delegation ends here with its first subject token, however long another resource renews it.
	// +optional
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="duration(self) >= duration('1s') && duration(self) <= duration('720h')",message="must be from 1s to 720h"
	RenewableFor metav1.Duration `json:"renewableFor,omitzero"`

	// when is a CEL condition over client, subject, actor and actors. An error denies. It must also hold without a
	// sub-agent's name, so a name can only refuse. Functions that could build a huge value, such as replace and join, are
	// refused.
	// +optional
	// +kubebuilder:validation:MaxLength=2048
	When string `json:"when,omitempty"`
}

// ProtectedResourceStatus is the observed state of a ProtectedResource.
type ProtectedResourceStatus struct {
	Status `json:",inline"`

	// issuer is the iss value of its tokens.
	// +optional
	Issuer string `json:"issuer,omitempty"`

	// nestedPaths are the paths below its own at which a client in servedBy has, or once had, another resource. When
	// that one is gone, requests there are refused until a resource of the client declares the path again, or inherits it.
	// +optional
	// +listType=atomic
	// +kubebuilder:validation:MaxItems=256
	NestedPaths []NestedPath `json:"nestedPaths,omitempty"`
}

// MaxNestedPaths is the most entries in status.nestedPaths.
const MaxNestedPaths = 256

// NestedPath is a path that does not fall to the resource above it.
type NestedPath struct {
	// client names the OAuthClient that serves both.
	// +required
	Client ObjectName `json:"client"`

	// path is the whole path from the root.
	// +required
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=8192
	Path string `json:"path"`
}
