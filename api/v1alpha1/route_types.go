package v1alpha1

// Mode says what becomes of a request that is not allowed.
// +kubebuilder:validation:Enum=Enforce;Audit
type Mode string

// The modes.
const (
	ModeEnforce Mode = "Enforce"
	ModeAudit   Mode = "Audit"
)

// HTTPMethod is a method in capitals.
// +kubebuilder:validation:MaxLength=32
// +kubebuilder:validation:Pattern=`^[A-Z]+(-[A-Z]+)*$`
// +kubebuilder:validation:XValidation:rule="self != 'ANY' && self != 'ALL'",message="to cover every method, leave methods out"
type HTTPMethod string

// Approval says when a person must approve a request.
// +kubebuilder:validation:Enum=EachCall
type Approval string

// ApprovalEachCall needs a separate approval for every call.
const ApprovalEachCall Approval = "EachCall"

// Route says what some requests need. With neither public nor scopes, any good token will do.
// +kubebuilder:validation:XValidation:rule="!(has(self.public) && self.public) || !(has(self.scopes) || has(self.tool) || (has(self.requirePerson) && self.requirePerson))",message="a public route cannot have scopes, a tool or requirePerson"
// +kubebuilder:validation:XValidation:rule="!(has(self.tool) && has(self.methods))",message="a route with a tool covers every method, and cannot name any"
// +kubebuilder:validation:XValidation:rule="!(has(self.public) && self.public && has(self.approval))",message="a public route cannot need approval"
type Route struct {
	// path is the whole path from the root, even if the resource's URL has a path. It covers all below it, by whole
	// segments, so /orders covers /orders/7 but not /orders2. It takes no wildcard.
	// +required
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=512
	// +kubebuilder:validation:XValidation:rule=`self.matches('^/[^][*{}<>?#;[:space:]]*$') && !self.contains('//') && !self.contains('/:')`,message="must be a plain path that begins with a slash; it covers all below it, so it takes no wildcard"
	Path string `json:"path"`

	// exact leaves out the paths below path.
	// +optional
	Exact bool `json:"exact,omitempty"`

	// methods are those that it covers. The default is all. GET includes HEAD. So that guarding POST does not leave
	// DELETE open, a route for one unsafe method also guards the others, unless they have a route that is as specific.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	Methods []HTTPMethod `json:"methods,omitempty"`

	// tool keeps it to MCP calls of that tool. Every body at path must then be JSON-RPC of at most 4 MiB. Where a verifier
	// cannot see the body, as at a gateway or in a WebSocket, a request needs all that any tool at its path needs. A body
	// is refused unless it is application/json in UTF-8, and if it repeats a member, spells one in another case, has
	// trailing data, or disagrees with Mcp-Method or Mcp-Name. A batch needs all that its messages need. For a request
	// other than a POST to path, this route adds to the others.
	// +optional
	// +kubebuilder:validation:MinLength=1
	// +kubebuilder:validation:MaxLength=128
	// +kubebuilder:validation:Pattern=`^[^*[:space:][:cntrl:]]+$`
	Tool string `json:"tool,omitempty"`

	// public lets a request pass with no token. It goes on doing so while the node agent is away, once the verifier has
	// heard from it.
	// +optional
	Public bool `json:"public,omitempty"`

	// scopes are all needed. Each must be in spec.scopes.
	// +optional
	// +listType=set
	// +kubebuilder:validation:MinItems=1
	// +kubebuilder:validation:MaxItems=16
	Scopes []Scope `json:"scopes,omitempty"`

	// requirePerson keeps it to calls for a person: the token's subject must have the profile user, which a trusted
	// issuer's subjectProfile gives. A pod that acts for itself is refused.
	// +optional
	RequirePerson bool `json:"requirePerson,omitempty"`

	// approval, if it is EachCall, needs the person in the token's subject to approve each call on the server's page. The
	// first try is refused with that page's URL, and after approval the same call passes once. It covers the method, the
	// URL, the body and its Content-Type, and the headers Mcp-Param-*, If-Match, If-None-Match, If-Unmodified-Since,
	// Content-Range, Prefer, Depth, Destination, If and Overwrite. Of a tool call's body it covers the params, without the
	// parts of _meta that only describe the client or the attempt. A call for no person is refused, as is one that is not
	// text of at most 16 KiB, or whose body the verifier cannot see. So is one that is in a batch or overrides its method.
	// Each try asks the server, and gets 503 while that is away. A standalone verifier and an external server take no such
	// route.
	// +optional
	Approval Approval `json:"approval,omitempty"`
}
