package authn

import (
	"errors"

	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/subagent"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

const clientAttestation = "client attestation"

// Causes of a refusal of an attestation, beside those of package attestation.
var (
	ErrNoAttesters = errors.New("no attester is trusted for this client")
	ErrOtherPod    = errors.New("it is of another pod than the instance assertion")
)

// Attestations verifies client attestations.
type Attestations struct {
	Keys       keysource.Public
	Secrets    keysource.Secrets
	Parties    revocation.Parties
	Challenges *Challenges
}

// attested is a verified attestation, with its attester.
type attested struct {
	*attestation.Verified
	by *resolve.Attester
}

// verify takes an attestation as the client's authentication (ABCA 7.5) or as a further signal (7.6), and returns the
// mark of its PoP. One that cannot be verified is refused, since the client counts on what it binds. With no
// presentation, and none needed, it returns nothing.
func (a Attestations) verify(try attempt, presentation *attestation.Presentation) (*attested, []records.Mark, error) {
	client := try.client
	attesters := client.AcceptedAttesters()
	switch {
	case presentation == nil && client.NeedsAttestation():
		return nil, nil, oauth.Errorf(oauth.InvalidClient, "this client must present a client attestation: %w", attestation.ErrMissing)
	case presentation == nil:
		return nil, nil, nil
	case client.NeedsEndorsement && !try.credential.hasClientID: // Client Attester Endorsement, section 5.1
		return nil, nil, oauth.Errorf(oauth.InvalidRequest, "%w: send client_id", ErrNoClient)
	case len(attesters) == 0:
		return nil, nil, oauth.Errorf(oauth.InvalidClientAttestation, "%s: %w", clientAttestation, ErrNoAttesters)
	}
	verified, err := keysource.Verify(a.Keys, func(public keysource.Public) (*attestation.Verified, error) {
		return presentation.Verify(a.expected(public, try, attesters))
	})
	if err != nil {
		return nil, nil, err
	}
	result := &attested{Verified: verified, by: attesters[verified.Attester()]}
	if result.by.Managed() { // An attestation is reused for minutes, and must not outlast its pod.
		pod := resolve.Party{Issuer: client.Workload.Descriptor.Issuer, Subject: verified.Instance()}
		if err := a.Parties.CheckActive(try.Context(), try.Snapshot, client, pod); err != nil {
			return nil, nil, endpoint.RefuseAs(oauth.InvalidClientAttestation, clientAttestation, err)
		}
	}
	pop := verified.PoP()
	if pop == nil { // ABCA 7.3, rule 5. Clients of -09 put a challenge in that nonce only when asked for a challenge.
		advice := "the DPoP proof's nonce must be this response's " + attestation.ChallengeHeader
		return result, nil, a.Challenges.check(try.Request, try.proof.Nonce(), oauth.UseAttestationChallenge, advice)
	}
	mark := records.Mark{
		Code: oauth.InvalidClientAttestation,
		What: "client attestation's PoP",
		Mark: store.Mark{Key: pop.ReplayKey(), IssuedAt: pop.IssuedAt(), Expires: pop.Expires()},
	}
	advice := "the PoP needs the challenge in this response's " + attestation.ChallengeHeader
	return result, []records.Mark{mark}, a.Challenges.check(try.Request, pop.Challenge(), oauth.UseAttestationChallenge, advice)
}

// expected returns what the attestation of an attempt must agree with.
func (a Attestations) expected(public keysource.Public, try attempt, attesters []*resolve.Attester) attestation.Expected {
	findKeys := func(source resolve.Keys, kid string) (jwt.KeySet, error) {
		bundle, err := public.Find(try.Context(), try.Snapshot, source, kid, oauth.InvalidClientAttestation, "the attester")
		return bundle.JWTKeys, err
	}
	findSecret := func(name string) ([]byte, error) {
		secret, err := a.Secrets(name, names.MACKey)
		if err != nil {
			return nil, oauth.Hidden(oauth.TemporarilyUnavailable, "the server does not have the attester's secret yet", err)
		}
		return secret, nil
	}
	want := attestation.Expected{
		ClientID:   try.client.ID,
		Audience:   try.Server.Issuer,
		Mode:       attestation.ModeOf(try.client.Document.AuthMethod),
		Proof:      try.proof,
		ProofError: try.proofErr,
		Now:        try.Now,
	}
	for _, attester := range attesters {
		trust := attester.Trust(findKeys, findSecret)
		trust.Endorsed = try.client.NeedsEndorsement
		want.Attesters = append(want.Attesters, trust)
	}
	return want
}

// checkSamePod keeps one pod's attestation from being lent to another. Either may be nil.
func (a *attested) checkSamePod(verified *instance.Instance) error {
	if a != nil && a.by.Managed() && verified != nil && subagent.Unnamed(verified.Subject()) != a.Instance() {
		return oauth.Errorf(oauth.InvalidClientAttestation, "%s: %w", clientAttestation, ErrOtherPod)
	}
	return nil
}
