package agent

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

const (
	// anyAge leaves it to an attestation's own lifetime how long it is reused.
	anyAge = longestKept
	// newEnough is the age of the attestations that a pod is given. So asking again answers use_fresh_attestation,
	// while a pod that needs a PoP for every request seldom reaches the issuer.
	newEnough = 5 * time.Second
)

// heldAttestation is the latest attestation of a key. It ends with the key. Its times are by the wall clock.
type heldAttestation struct {
	jwt           string
	asked, expiry time.Time
}

// attestation returns one of the pod's key, which it reuses (ABCA 9.2) up to maxAge and for two thirds of its life.
// While the issuer is away, one that has not expired will do.
func (p *pod) attestation(ctx context.Context, c client, maxAge time.Duration) (*heldAttestation, error) {
	held, now := c.key.attestation.Load(), wallClock()
	usable := held != nil && held.expiry.Sub(now) > time.Second
	if usable && now.Sub(held.asked) < min(maxAge, held.expiry.Sub(held.asked)*2/3) {
		return held, nil
	}
	if usable {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, briefWait)
		defer cancel()
	}
	done := p.lookups.DoChan("attestation "+c.Name+" "+c.key.thumbprint(), func() (any, error) {
		asked := wallClock()
		answer, err := p.askAttestation(telemetry.CauseOf(ctx).In(p.agent.life), c, "")
		if err != nil {
			return nil, err
		}
		fresh := &heldAttestation{jwt: answer.Attestation, asked: asked, expiry: asked.Add(time.Duration(answer.ExpiresIn) * time.Second)}
		c.key.attestation.Store(fresh)
		return fresh, nil
	})
	var err error
	select {
	case result := <-done:
		if err = result.Err; err == nil {
			return result.Val.(*heldAttestation), nil
		}
	case <-ctx.Done():
		err = errSlow("the issuer")
	}
	if usable && !refused(err) {
		return held, nil
	}
	return nil, err
}

// askAttestation has the issuer attest the pod's key, or the key of ownProof.
func (p *pod) askAttestation(ctx context.Context, c client, ownProof string) (*issuerapi.Attestation, error) {
	answer := &issuerapi.Attestation{}
	request := issuerapi.AttestationRequest{Client: c.Name, OwnProof: ownProof}
	if err := p.askToSign(ctx, c, issuerapi.PathAttestation, ownProof != "", request, answer); err != nil {
		return nil, err
	}
	if !token68.MatchString(answer.Attestation) || answer.ExpiresIn <= 0 {
		return nil, unusable("the issuer's answer has no attestation")
	}
	return answer, nil
}

// signPoP makes the PoP of one request that the pod sends itself.
func (p *pod) signPoP(c client, audience, challenge string) (string, error) {
	return p.signAs(c, func(key *jwt.Signer) (string, error) {
		return attestation.SignPoP(key, attestation.PoPRequest{ClientID: c.ClientID, Audience: audience, Challenge: challenge}, time.Now())
	})
}

func (p *pod) serveAttestation(r *http.Request, form url.Values) (any, error) {
	name := take(form, "client")
	if proofs := r.Header.Values(dpop.Header); len(proofs) > 0 {
		return p.serveOwnAttestation(r, name, proofs, form)
	}
	if len(form["audience"]) > 1 { // ABCA 5.1
		return nil, oauth.Errorf(oauth.InvalidRequest, "a PoP has one audience: ask for another PoP for each")
	}
	audience, challenge := take(form, "audience"), take(form, "challenge")
	if err := jwt.CheckIdentifier(audience); audience != "" && err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "audience: %w", err)
	}
	if len(challenge) > maxNonce {
		return nil, oauth.Errorf(oauth.InvalidRequest, "challenge is longer than the limit of %d bytes", maxNonce)
	}
	if err := noOthers(form, "an attestation takes audience, challenge and client"); err != nil {
		return nil, err
	}
	return p.asClient(r, name, func(ctx context.Context, c client) (any, error) {
		held, err := p.attestation(ctx, c, newEnough)
		if err != nil {
			return nil, err
		}
		pop, err := p.signPoP(c, cmp.Or(audience, c.Server.Issuer), challenge)
		return workload.Attestation{Attestation: held.jwt, PoP: pop, ExpiresIn: int64(held.expiry.Sub(wallClock()) / time.Second)}, err
	})
}

func (p *pod) serveOwnAttestation(r *http.Request, name string, proofs []string, form url.Values) (any, error) {
	switch {
	case len(proofs) > 1:
		return nil, oauth.Errorf(oauth.InvalidDPoPProof, "%w", dpop.ErrSeveral)
	case proofs[0] == "":
		return nil, oauth.Errorf(oauth.InvalidDPoPProof, "%w: to have a key of your own attested, send one for POST %s", dpop.ErrMissing, issuerapi.OwnAttestationProofURL)
	}
	if err := noOthers(form, "with a key of your own you make the PoP yourself, so an attestation takes only client"); err != nil {
		return nil, err
	}
	return p.asClient(r, name, func(ctx context.Context, c client) (any, error) {
		answer, err := p.askAttestation(ctx, c, proofs[0]) // The issuer decides whether the client has ownKeys.
		if err != nil {
			return nil, err
		}
		return workload.Attestation{Attestation: answer.Attestation, ExpiresIn: answer.ExpiresIn}, nil
	})
}
