package server

import (
	"net/http"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// derivedSecret saves deriving the secret of challenges for each request.
type derivedSecret struct {
	from   *jwt.Signer
	secret []byte
}

// challengeSecret derives from the key that signed at the time. So every replica has it, it rotates with that key, and
// a challenge from just before a rotation still passes.
func (c *call) challengeSecret(at time.Time) ([]byte, error) {
	signer, err := c.signer(c.ctx, c.declared, at)
	if err != nil {
		return nil, err
	}
	if last := c.derived.Load(); last != nil && last.from == signer {
		return last.secret, nil
	}
	secret, err := signer.DeriveSecret("lanyard challenge 1")
	if err == nil {
		c.derived.Store(&derivedSecret{from: signer, secret: secret})
	}
	return secret, err
}

// offerChallenge puts a fresh challenge on the answer to every POST, a refusal too (ABCA 6.2; RFC 9449, section 8.2).
func (c *call) offerChallenge(w http.ResponseWriter) error {
	if !c.declared.RequireChallenge || c.request.Method != http.MethodPost {
		return nil
	}
	challenge, err := attestation.NewChallenge(c.challengeSecret, c.now)
	if err != nil {
		return err
	}
	w.Header().Set(attestation.ChallengeHeader, challenge)
	w.Header().Set(dpop.NonceHeader, challenge)
	return nil
}

// serveChallenge implements ABCA 6.1.
func (c *call) serveChallenge(w http.ResponseWriter) error {
	if !c.declared.RequireChallenge {
		return httpx.NotFound("this server needs no challenges")
	}
	httpx.WriteJSON(w, http.StatusOK, attestation.ChallengeResponse{Challenge: w.Header().Get(attestation.ChallengeHeader)})
	return nil
}

// checkChallenge applies ABCA 7.2, rule 5, and RFC 9449, section 4.3, rule 10. A server that gives none ignores any.
func (c *call) checkChallenge(challenge string, code oauth.Code, advice string) error {
	if !c.declared.RequireChallenge {
		return nil
	}
	if err := attestation.CheckChallenge(c.challengeSecret, challenge, c.now); err != nil {
		return refuseAs(code, advice, err)
	}
	return nil
}

func (c *call) checkNonce() error {
	return c.checkChallenge(c.proof.Nonce(), oauth.UseDPoPNonce, "the DPoP proof needs the nonce in this response's "+dpop.NonceHeader)
}

// attestationMetadata implements ABCA 6.1 and 8.
func attestationMetadata(s *resolve.Server) oauth.AttestationMetadata {
	m := oauth.AttestationMetadata{AttestationAlgorithms: jwt.AlgorithmNames(), PoPAlgorithms: jwt.AlgorithmNames(), PoPMethods: attestation.PoPMethods}
	if len(s.MACSecrets) > 0 {
		for _, alg := range jwt.MACAlgorithms {
			m.AttestationAlgorithms = append(m.AttestationAlgorithms, string(alg))
		}
	}
	if s.RequireChallenge {
		m.ChallengeEndpoint = oauth.Endpoint(s.Issuer, oauth.PathChallenge)
	}
	return m
}
