package issuerapi

// PathAttestation takes an AttestationRequest, with the same proof as PathCredentials, and gives an Attestation.
const PathAttestation = "/agent/v1/attestation"

// OwnAttestationProofURL is the htu of the proof with which a pod has a key of its own attested.
const OwnAttestationProofURL = "http://lanyard/v1/attestation"

// AttestationRequest asks for a client attestation of the pod's key.
type AttestationRequest struct {
	// Client is the name of an OAuthClient.
	Client string `json:"client"`
	// OwnProof is the pod's DPoP proof for OwnAttestationProofURL. Its key is then attested instead.
	OwnProof string `json:"own_proof,omitempty"`
}

// Attestation is good for any number of requests until it expires.
type Attestation struct {
	Attestation string `json:"attestation"`
	ExpiresIn   int64  `json:"expires_in"`
}
