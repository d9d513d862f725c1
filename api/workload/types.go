// Package workload talks to a pod's Lanyard socket, which gives out tokens that name the pod and signs the DPoP
// proofs that go with them.
package workload

import (
	"fmt"
	"net/http"
)

// Where the socket is.
const (
	DefaultSocket = "/var/run/lanyard/api.sock"
	// SocketEnv is the environment variable that overrides DefaultSocket.
	SocketEnv = "LANYARD_SOCKET"
)

// The socket's routes.
const (
	PathIdentity    = "/v1/identity"
	PathToken       = "/v1/token"
	PathHeaders     = "/v1/headers"
	PathAssertion   = "/v1/assertion"
	PathProof       = "/v1/proof"
	PathAttestation = "/v1/attestation"
	PathAuthorize   = "/v1/authorize"
	PathLocate      = "/v1/locate"
)

// Identity says who the pod is.
type Identity struct {
	Subject string `json:"subject"`
	// Clients are the OAuthClients that select the pod.
	Clients []ClientIdentity `json:"clients"`
	// Revoked is set while an InstanceRevocation names the pod.
	Revoked bool `json:"revoked,omitempty"`
}

// ClientIdentity is the pod as one OAuthClient.
type ClientIdentity struct {
	Name                string `json:"name"`
	ClientID            string `json:"client_id,omitempty"`
	AuthorizationServer string `json:"authorization_server,omitempty"`
	// KeyThumbprint is that of the pod's key for this client, as in a token's cnf.jkt.
	KeyThumbprint string `json:"jkt,omitempty"`
	// Refusal, if set, says why the pod cannot act as this client now.
	Refusal *Error `json:"refusal,omitempty"`
}

// TokenRequest asks for a token. Without a SubjectToken or GrantType the pod acts for itself.
type TokenRequest struct {
	// Client names an OAuthClient. It is needed only when several select the pod, and the resource's server does not have
	// just one of them.
	Client   string   `json:"client,omitempty"`
	Resource []string `json:"resource,omitempty"`
	Audience []string `json:"audience,omitempty"`
	// Scope is separated by spaces. Empty asks for all that policy allows.
	Scope string `json:"scope,omitempty"`
	// Agent acts as a named sub-agent, whose subject is the pod's followed by /agent/<name>. Rules can refuse it, and it
	// can be revoked alone, but it never gets more than the pod. The name has up to 63 of a-z, 0-9, - and _.
	Agent string `json:"agent,omitempty"`

	// SubjectToken makes the request a token exchange (RFC 8693).
	SubjectToken string `json:"subject_token,omitempty"`
	// SubjectTokenType is inferred if it is empty.
	SubjectTokenType   string `json:"subject_token_type,omitempty"`
	RequestedTokenType string `json:"requested_token_type,omitempty"`
	// MayAct asks for a hand-off to a client, as "namespace/name", or to an instance.
	MayAct string `json:"may_act,omitempty"`

	// RefusedToken is an access token that an API has answered with invalid_token. If the node agent would give that one
	// again it gets another, at most once in 5 seconds.
	RefusedToken string `json:"refused_token,omitempty"`

	// CertificateThumbprint asks for a token that is bound to the pod's certificate with this x5t#S256, and not to its
	// DPoP key (RFC 8705, section 3). Only [Client.Token] takes it. See [CodeCannotBind].
	CertificateThumbprint string `json:"certificate_thumbprint,omitempty"`

	GrantType string `json:"grant_type,omitempty"`
	// Parameters are the further parameters of GrantType, such as refresh_token or assertion.
	Parameters map[string]string `json:"-"`
}

// Token is a token response (RFC 6749, section 5.1).
type Token struct {
	AccessToken     string `json:"access_token"`
	IssuedTokenType string `json:"issued_token_type,omitempty"`
	// TokenType is "DPoP", "Bearer" if it is bound to a certificate, or "N_A" for a hand-off or another JWT that is no access token.
	TokenType string `json:"token_type"`
	// ExpiresIn is the seconds that are left.
	ExpiresIn    int64  `json:"expires_in,omitempty"`
	RefreshToken string `json:"refresh_token,omitempty"`
	Scope        string `json:"scope,omitempty"`
	// RevocationHandle is set for a token of another cluster, whose APIs do not hear of revocations in this one. While a
	// call is open, ask [Client.Revoked] about it, as a Transport does.
	RevocationHandle string `json:"-"`
}

// HeadersRequest asks for the headers of one HTTP request.
type HeadersRequest struct {
	Method string `json:"method"`
	URL    string `json:"url"`
	// Nonce is the last DPoP-Nonce that the API sent, if any.
	Nonce string `json:"nonce,omitempty"`
	// Challenge is the last OAuth-Client-Attestation-Challenge that the API sent, if any.
	Challenge string `json:"challenge,omitempty"`
	// RefusedAttestation is an attestation that the API has answered with use_fresh_attestation. If the node agent
	// would give that one again it gets another, unless it is less than a second old.
	RefusedAttestation string `json:"refused_attestation,omitempty"`
	// AccessToken is a token that the pod already has. If it is empty the node agent gets one as TokenRequest says, for
	// the resource at URL unless that names another.
	AccessToken string `json:"access_token,omitempty"`
	TokenRequest
}

// Headers are good for one request. They are empty if the resource is in Audit mode and the pod can get no token for it.
type Headers struct {
	Authorization string `json:"Authorization,omitempty"`
	DPoP          string `json:"DPoP,omitempty"`
	// Attestation and AttestationPoP are set if the resource has attesters.
	Attestation    string `json:"OAuth-Client-Attestation,omitempty"`
	AttestationPoP string `json:"OAuth-Client-Attestation-PoP,omitempty"`
	// RevocationHandle is no header of the request: see [Token.RevocationHandle].
	RevocationHandle string `json:"-"`
}

// Set puts the headers on a request.
func (h *Headers) Set(header http.Header) {
	if h.Authorization == "" {
		return
	}
	header.Set("Authorization", h.Authorization)
	header.Set("DPoP", h.DPoP)
	if h.Attestation != "" {
		header.Set("OAuth-Client-Attestation", h.Attestation)
		header.Set("OAuth-Client-Attestation-PoP", h.AttestationPoP)
	}
}

// ProofRequest asks for a DPoP proof (RFC 9449) of one HTTP request.
type ProofRequest struct {
	Client      string `json:"client,omitempty"`
	Method      string `json:"method"`
	URL         string `json:"url"`
	AccessToken string `json:"access_token,omitempty"`
	Nonce       string `json:"nonce,omitempty"`
}

// Proof is the value of a DPoP header.
type Proof struct {
	Proof string `json:"proof"`
}

// AssertionProofURL is the htu of the proof with which a pod has a key of its own bound to an assertion.
const AssertionProofURL = "http://lanyard" + PathAssertion

// AssertionRequest asks for a client instance assertion.
type AssertionRequest struct {
	Client string `json:"client,omitempty"`
	// Agent asks for the assertion of a named sub-agent: see [TokenRequest.Agent].
	Agent string `json:"agent,omitempty"`
	// OwnProof, if set, makes a DPoP proof of a POST to AssertionProofURL, whose key is then bound instead of the
	// node agent's. It is called for each attempt. The OAuthClient must have workload.ownKeys.
	OwnProof func() (string, error) `json:"-"`
	// Certificate, in PEM, is bound instead of the key of OwnProof, which it must hold.
	Certificate string `json:"certificate,omitempty"`
}

// Assertion is good for one request to the client's authorization server.
type Assertion struct {
	Assertion string `json:"assertion"`
	ExpiresIn int64  `json:"expires_in"`
}

// AttestationProofURL is the htu of the proof with which a pod has a key of its own attested.
const AttestationProofURL = "http://lanyard" + PathAttestation

// AttestationRequest asks for a client attestation, and a proof of possession (PoP) for one request.
type AttestationRequest struct {
	Client string `json:"client,omitempty"`
	// Audience is the identifier of the resource that gets the PoP. The default is the client's authorization server.
	Audience string `json:"audience,omitempty"`
	// Challenge is the last one that the audience gave, if any.
	Challenge string `json:"challenge,omitempty"`
	// OwnProof, if set, makes a DPoP proof of a POST to AttestationProofURL, whose key is then attested instead of the
	// node agent's. The caller makes its own PoPs. The OAuthClient must have workload.ownKeys.
	OwnProof func() (string, error) `json:"-"`
}

// Attestation vouches for the pod's key as that of an instance of its client.
type Attestation struct {
	Attestation string `json:"attestation"`
	// PoP is good for one request. It is empty for a key of the pod's own.
	PoP string `json:"pop,omitempty"`
	// ExpiresIn is the seconds that the attestation has left.
	ExpiresIn int64 `json:"expires_in"`
}

// Set puts the attestation, and the PoP if there is one, on a request.
func (a *Attestation) Set(header http.Header) {
	header.Set("OAuth-Client-Attestation", a.Attestation)
	if a.PoP != "" {
		header.Set("OAuth-Client-Attestation-PoP", a.PoP)
	}
}

// AuthorizeRequest asks for a URL where a user can delegate to the pod's client.
type AuthorizeRequest struct {
	Client string `json:"client,omitempty"`
	// RedirectURI may be left out if the client has only one.
	RedirectURI string   `json:"redirect_uri,omitempty"`
	Resource    []string `json:"resource,omitempty"`
	Audience    []string `json:"audience,omitempty"`
	// Scope is separated by spaces. Empty asks for all that policy allows.
	Scope string `json:"scope,omitempty"`
	// State comes back with the code.
	State string `json:"state,omitempty"`
	// Bind lets only this pod redeem the code. Without it, any pod of the client can.
	Bind bool `json:"bind,omitempty"`
}

// Authorization is a sign-in that has been begun.
type Authorization struct {
	// URL is where to send the user's browser.
	URL string `json:"authorization_url"`
	// CodeVerifier is a secret. Keep it with that browser's session, and redeem the code with it.
	CodeVerifier string `json:"code_verifier"`
}

// LocateRequest asks which ProtectedResource is at a URL.
type LocateRequest struct {
	Client string `json:"client,omitempty"`
	// URL, if it is an http one at which nothing is declared, also finds a resource at the same URL with https.
	URL string `json:"url"`
}

// Location says which resource is at a URL. It is empty if none is.
type Location struct {
	// Resource is its identifier.
	Resource string `json:"resource,omitempty"`
	// Client names the OAuthClient that the pod calls it as.
	Client string `json:"client,omitempty"`
	// Origin is the scheme, host and port to call it at.
	Origin string `json:"origin,omitempty"`
	// Audit is set if it is in Audit mode, so that a request for which no token is given is sent as it is.
	Audit bool `json:"audit,omitempty"`
	// Path is where the resource begins at that origin.
	Path string `json:"path,omitempty"`
	// ServedBy names the OAuthClients whose pods serve it, each as "namespace/name", separated by spaces.
	ServedBy string `json:"served_by,omitempty"`
	// RevokedServers holds digests of those of their pods that are revoked, separated by spaces.
	RevokedServers string `json:"revoked_servers,omitempty"`
	// CertificateBound is set if it takes tokens that are bound to the pod's certificate.
	CertificateBound bool `json:"certificate_bound,omitempty"`
	// KeepMillis is for how many milliseconds this answer may be kept. Within, if set, is a path at and below which
	// every URL of the origin that was asked about has the same answer.
	KeepMillis int64  `json:"keep_ms,omitempty"`
	Within     string `json:"within,omitempty"`
}

// CodeResourceNotReady is the Code of a 503 for a URL whose ProtectedResource is not Ready. Somebody has to mend that
// resource, so the call is not tried again.
const CodeResourceNotReady = "resource_not_ready"

// CodeCannotBind is the Code of a 409 for a token that cannot be bound to a certificate now. The same request without
// the certificate gives a DPoP token.
const CodeCannotBind = "certificate_binding_unavailable"

// Error is a refusal by the node agent, or one that it passes on.
type Error struct {
	// Code is an OAuth error code, such as invalid_scope.
	Code        string `json:"error"`
	Description string `json:"error_description,omitempty"`
	// Status is the HTTP status.
	Status int `json:"-"`
}

func (e *Error) Error() string { return fmt.Sprintf("%s: %s", e.Code, e.Description) }

// Temporary reports whether the same request may succeed later with no change of configuration.
func (e *Error) Temporary() bool {
	return e.Code == "temporarily_unavailable" || e.Code == "server_error"
}
