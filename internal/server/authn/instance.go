package authn

import (
	"errors"

	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/subagent"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
)

const instanceAssertion = "instance assertion"

// Causes of a refusal of an instance, beside those of package instance.
var (
	ErrSharedKey    = errors.New("the key in cnf is the client's own credential, and not one instance's")
	ErrNotListedKey = errors.New("the keys that the client lists for this issuer do not verify it; list the issuer's present keys in instance_issuers")
)

// Instances verifies instance assertions, in any of the formats that package instance reads.
type Instances struct {
	Keys    keysource.Public
	Parties revocation.Parties
}

// verify takes steps 4 to 8 of CIA 8.2, and adds what only this server knows.
func (i Instances) verify(try attempt, assertion *instance.Assertion) (*instance.Instance, error) {
	verified, err := keysource.Verify(i.Keys, func(public keysource.Public) (*instance.Instance, error) {
		return verifySignature(public, try, assertion)
	})
	if err != nil {
		return nil, err
	}
	if sharesKey := methods[try.client.Document.AuthMethod].sharesKey; sharesKey != nil {
		shared, err := sharesKey(i.Keys, try, verified)
		if err != nil {
			return nil, err
		}
		if shared {
			return nil, oauth.Errorf(oauth.InvalidRequest, "%s: %w", instanceAssertion, ErrSharedKey)
		}
	}
	party := resolve.Party{Issuer: verified.Issuer(), Subject: verified.Subject()}
	if err := i.Parties.CheckActive(try.Context(), try.Snapshot, try.client, party); err != nil {
		if _, name := subagent.Split(party.Subject); name != "" && errors.Is(err, revocation.ErrPartyRevoked) {
			return nil, oauth.Hidden(oauth.InvalidGrant, "the sub-agent "+name+" has been revoked: an InstanceRevocation names it or its pod", err)
		}
		return nil, endpoint.RefuseAs(oauth.InvalidGrant, instanceAssertion, err)
	}
	return verified, nil
}

// verifySignature checks an assertion against the client's descriptor of its issuer: with the keys that this server has
// for the issuer, and then with any others that the client lists for it.
func verifySignature(public keysource.Public, try attempt, assertion *instance.Assertion) (*instance.Instance, error) {
	client := try.client
	at, err := assertion.Locate(client.Document.InstanceIssuers)
	if err != nil {
		return nil, err
	}
	issuer := client.Issuers[at]
	if issuer.Unusable != nil {
		return nil, oauth.Errorf(oauth.InvalidGrant, "%s: %w", instanceAssertion, issuer.Unusable)
	}
	bundle, err := public.Find(try.Context(), try.Snapshot, issuer.Keys, assertion.KeyID(), oauth.InvalidGrant, "the instance issuer")
	if err != nil {
		return nil, err
	}
	want := instance.Expected{
		Descriptor:   &client.Document.InstanceIssuers[at],
		Keys:         bundle,
		Profiles:     issuer.Profiles,
		ClientID:     client.ID,
		Audiences:    try.Audiences(),
		AsCredential: client.Document.AuthMethod == oauth.AuthInstanceAssertion,
		ProofError:   try.proofErr,
		Certificates: try.Certificates(),
		Now:          try.Now,
	}
	if try.proof != nil {
		want.KeyThumbprint = try.proof.Thumbprint()
	}
	verified, err := assertion.Verify(want)
	if err != nil || issuer.ListedKeys.IsZero() {
		return verified, err
	}
	want.Keys, err = public.Find(try.Context(), try.Snapshot, issuer.ListedKeys, assertion.KeyID(), oauth.InvalidGrant, "the instance issuer, as the client lists them")
	if err != nil {
		return nil, err
	}
	if _, err := assertion.Verify(want); err != nil {
		refusal := oauth.AsError(err)
		return nil, oauth.Errorf(refusal.Code, "%w: %w", refusal.Unwrap(), ErrNotListedKey)
	}
	return verified, nil
}
