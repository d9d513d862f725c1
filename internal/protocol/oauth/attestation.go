package oauth

// The error codes of ABCA 7.4.
const (
	InvalidClientAttestation Code = "invalid_client_attestation"
	UseAttestationChallenge  Code = "use_attestation_challenge"
	UseFreshAttestation      Code = "use_fresh_attestation"
)

// The authentication methods of ABCA 8.
const (
	AuthAttestation     AuthMethod = "attest_jwt_client_auth"
	AuthAttestationDPoP AuthMethod = "attest_jwt_client_auth_dpop"
)

// PathChallenge is the challenge endpoint of Lanyard's own server.
const PathChallenge = "/challenge"

// UsesAttestation reports whether a client attestation is all that m rests on.
func (m AuthMethod) UsesAttestation() bool { return m == AuthAttestation || m == AuthAttestationDPoP }

// AttestationMetadata is the part of a server's metadata that ABCA 6.1 and 8 define.
type AttestationMetadata struct {
	ChallengeEndpoint     string   `json:"challenge_endpoint,omitempty"`
	AttestationAlgorithms []string `json:"client_attestation_signing_alg_values_supported,omitempty"`
	PoPAlgorithms         []string `json:"client_attestation_pop_signing_alg_values_supported,omitempty"`
	// PoPMethods is from the revisions after -09.
	PoPMethods []string `json:"client_attestation_pop_methods_supported,omitempty"`
}
