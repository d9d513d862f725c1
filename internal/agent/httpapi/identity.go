package httpapi

import (
	"context"
	"net/url"
	"regexp"
	"slices"

	"golang.org/x/net/http/httpguts"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

func serveIdentity(ops *Operations, r *request) (any, error) {
	return hold(r, ops.Identity.Describe)
}

func serveProof(ops *Operations, r *request) (any, error) {
	proved, target, err := takeProofRequest(r.form)
	if err != nil {
		return nil, err
	}
	if err := noOthers(r.form, "a proof takes method, url, access_token, nonce and client"); err != nil {
		return nil, err
	}
	// A proof with no token may be for a token endpoint, whose URL does not tell which client calls it.
	if proved.AccessToken != "" {
		if err := chooseHolder(ops, r, proved.AccessToken, target); err != nil {
			return nil, err
		}
	}
	return asClient(ops, r, func(_ context.Context, c identity.Client) (any, error) {
		proof, err := ops.Prover.Proof(c, proved)
		return workload.Proof{Proof: proof}, err
	})
}

func serveAssertion(ops *Operations, r *request) (any, error) {
	certificate := take(r.form, "certificate")
	agent := take(r.form, authserver.AgentParameter)
	proof, err := ownProof(r, certificate != "", "to bind a key or certificate of your own, send one for POST "+issuerapi.OwnProofURL)
	if err != nil {
		return nil, err
	}
	if err := noOthers(r.form, "an assertion takes client, agent and certificate"); err != nil {
		return nil, err
	}
	return asClient(ops, r, func(ctx context.Context, c identity.Client) (any, error) {
		credentials, err := ops.Prover.Credentials(ctx, c, issuerapi.CredentialsRequest{Agent: agent, OwnProof: proof, Certificate: certificate})
		if err != nil {
			return nil, err
		}
		return workload.Assertion{Assertion: credentials.Assertion, ExpiresIn: credentials.ExpiresIn}, nil
	})
}

func serveAttestation(ops *Operations, r *request) (any, error) {
	proof, err := ownProof(r, false, "to have a key of your own attested, send one for POST "+issuerapi.OwnAttestationProofURL)
	if err != nil {
		return nil, err
	}
	if proof != "" {
		if err := noOthers(r.form, "with a key of your own you make the PoP yourself, so an attestation takes only client"); err != nil {
			return nil, err
		}
		return asClient(ops, r, func(ctx context.Context, c identity.Client) (any, error) {
			return ops.Prover.AttestOwnKey(ctx, c, proof)
		})
	}
	if len(r.form["audience"]) > 1 { // ABCA 5.1
		return nil, oauth.Errorf(oauth.InvalidRequest, "a PoP has one audience: ask for another PoP for each")
	}
	audience := take(r.form, "audience")
	if err := jwt.CheckIdentifier(audience); audience != "" && err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "audience: %w", err)
	}
	challenge, err := takeChallenge(r.form)
	if err != nil {
		return nil, err
	}
	if err := noOthers(r.form, "an attestation takes audience, challenge and client"); err != nil {
		return nil, err
	}
	return asClient(ops, r, func(ctx context.Context, c identity.Client) (any, error) {
		return ops.Prover.AttestationWithPoP(ctx, c, audience, challenge)
	})
}

// ownProof returns the DPoP proof of a key that the pod holds itself, if it sent one. The advice is for a pod that
// sent an empty proof, or none where one is required.
func ownProof(r *request, required bool, advice string) (string, error) {
	proof := r.Header.Get(dpop.Header)
	switch count := len(r.Header.Values(dpop.Header)); {
	case count > 1:
		return "", oauth.Errorf(oauth.InvalidDPoPProof, "%w", dpop.ErrSeveral)
	case proof == "" && (count == 1 || required):
		return "", oauth.Errorf(oauth.InvalidDPoPProof, "%w: %s", dpop.ErrMissing, advice)
	}
	return proof, nil
}

// takeChallenge removes an attestation challenge from a form, and checks it.
func takeChallenge(form url.Values) (string, error) {
	challenge := take(form, "challenge")
	if len(challenge) > authserver.MaxNonce {
		return "", oauth.Errorf(oauth.InvalidRequest, "challenge is longer than the limit of %d bytes", authserver.MaxNonce)
	}
	return challenge, nil
}

const (
	maxMethod = 64
	maxURL    = 8 << 10
)

var validNonce = regexp.MustCompile(`^[\x21\x23-\x5b\x5d-\x7e]*$`) // RFC 9449, section 8.1

// takeProofRequest removes from a form the parameters that describe a request, and checks them.
func takeProofRequest(form url.Values) (dpop.Request, uri.Location, error) {
	r := dpop.Request{Method: take(form, "method"), URL: take(form, "url"), AccessToken: take(form, "access_token"), Nonce: take(form, "nonce")}
	target, err := uri.Parse(r.URL)
	switch {
	case !httpguts.ValidHeaderFieldName(r.Method) || len(r.Method) > maxMethod: // Both are tokens (RFC 9110, section 9.1).
		err = oauth.Errorf(oauth.InvalidRequest, "method must be the HTTP method of the request, such as GET")
	case err != nil:
		err = oauth.Errorf(oauth.InvalidRequest, "url: %w", err)
	case len(target.String()) > maxURL:
		err = oauth.Errorf(oauth.InvalidRequest, "url is longer than the limit of %d KiB", maxURL>>10)
	case slices.Contains([]string{issuerapi.ProofURL, issuerapi.OwnProofURL, issuerapi.OwnAttestationProofURL}, target.String()):
		// With such a proof a pod could pass the agent's key off as one that it holds itself.
		err = oauth.Errorf(oauth.InvalidRequest, "url: proofs for Lanyard's issuer are not signed on request")
	case r.AccessToken != "" && (len(r.AccessToken) > jwt.MaxSize || !oauth.IsToken68(r.AccessToken)):
		err = oauth.Errorf(oauth.InvalidRequest, "access_token must be the token alone, within the limit of %d KiB", jwt.MaxSize>>10)
	case len(r.Nonce) > authserver.MaxNonce || !validNonce.MatchString(r.Nonce):
		err = oauth.Errorf(oauth.InvalidRequest, "nonce must be the value of a %s header, within the limit of %d bytes", dpop.NonceHeader, authserver.MaxNonce)
	}
	return r, target, err
}
