package verifier

import (
	"context"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// Attester is one whose attestations a resource accepts.
type Attester struct {
	// Trust has no Keys of its own: those below take their place.
	Trust attestation.Attester
	Keys  Keys
}

// checkAttestation takes a client attestation as a further signal (ABCA 7.6). It must be about the token's client,
// and its PoP for this resource. It returns the PoP to be used up, of which combined mode has none.
func (c *check) checkAttestation(ctx context.Context, access *Access, proof *dpop.Proof) ([]singleUse, error) {
	if len(c.resource.Attesters) == 0 {
		return nil, nil
	}
	presented, err := attestation.Presented(c.request.Header.Values(attestation.Header), c.request.Header.Values(attestation.PoPHeader))
	if err != nil {
		return nil, err
	}
	if presented == nil {
		return nil, oauth.Errorf(oauth.InvalidClientAttestation, "this resource needs a client attestation: %w", attestation.ErrMissing)
	}
	want := attestation.Expected{ClientID: access.ClientID, Audience: c.resource.ID, Proof: proof, Now: time.Now()}
	for _, a := range c.resource.Attesters {
		want.Attesters = append(want.Attesters, a.trust(ctx))
	}
	verified, err := presented.Verify(want)
	if err != nil || verified.PoP() == nil {
		return nil, err
	}
	pop := verified.PoP()
	return []singleUse{{
		what: "client attestation's proof of possession", id: newMarkID(pop.ReplayKey()), made: madeAt(pop.IssuedAt(), pop.Challenge()),
		expires: pop.Expires(), code: oauth.InvalidClientAttestation, redate: oauth.UseAttestationChallenge,
	}}, nil
}

func (a Attester) trust(ctx context.Context) attestation.Attester {
	if a.Keys != nil {
		a.Trust.Keys = func(kid string) (jwt.KeySet, error) {
			keys, err := a.Keys(ctx, kid)
			if err != nil {
				return nil, unavailable("an attester's keys cannot be had", err)
			}
			return keys, nil
		}
	}
	return a.Trust
}
