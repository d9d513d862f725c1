package oauth

// Paths of the code flow at Lanyard's own server.
const (
	PathAuthorize = "/authorize"
	PathPush      = "/par"
)

// AuthNone is the method of a public client, which has no credential (RFC 7591, section 2).
const AuthNone AuthMethod = "none"

// CodeFlowMetadata are the members of Metadata for signing a person in.
type CodeFlowMetadata struct {
	AuthorizationEndpoint string   `json:"authorization_endpoint,omitempty"`
	ResponseModes         []string `json:"response_modes_supported,omitempty"`
	ChallengeMethods      []string `json:"code_challenge_methods_supported,omitempty"`
	// RFC 9126, section 5.
	PushEndpoint string `json:"pushed_authorization_request_endpoint,omitempty"`
	// RFC 9207, section 3.
	IssuerInResponse bool `json:"authorization_response_iss_parameter_supported,omitempty"`
	// OpenID Connect Discovery, section 3.
	UserInfoEndpoint string `json:"userinfo_endpoint,omitempty"`
}
