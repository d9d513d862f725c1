package token

import (
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
)

const (
	// StateVersion is the version of State that this release writes and reads.
	StateVersion = 1
	// LongestLife is the most that the CRDs allow for renewableFor, and so for anything that the server issues.
	LongestLife = 720 * time.Hour
	// MaxParent is the longest jti that a token carries of its parent, which another issuer may have chosen.
	MaxParent = 64
	// MaxResources is the most resources that one token is for.
	MaxResources = 16
)

// State is what the server must know when a token comes back. Carrying it in the token spares a write to the store.
type State struct {
	// Version is zero in a grant for another server, which has no state.
	Version int `json:"v"`
	// Epoch is the store's epoch at the time of issue. In another epoch, the token's revocation could have been lost.
	Epoch string `json:"epoch"`
	// IssuedMillis orders the token against a revocation more finely than iat.
	IssuedMillis int64 `json:"ms"`
	// Client is the ClientTag of the client that the token was issued to.
	Client string `json:"client,omitempty"`
	// Instance is set if an instance holds the token.
	Instance bool `json:"instance,omitempty"`
	// Attester is the tag of the attester that attested the holder.
	Attester string `json:"attester,omitempty"`
	// Trust is the stamp of the issuers and keys that the token rests on. Release 0.1.0 left it out.
	Trust string `json:"trust,omitempty"`
	// Parent is the jti of the token that was presented for this one, for the audit log.
	Parent string `json:"parent,omitempty"`
	// Handles stand for all that the token rests on, so that a verifier can tell when it has ended. The first is that of
	// its owner, whom its revocation is counted against. Release 0.1.0 left them out.
	Handles revlist.Handles `json:"handles,omitempty"`
	// LateUntil, if set, is until when an API can take an access token downstream that has expired during its work.
	LateUntil jwt.Time `json:"late,omitempty"`

	Delegation

	// Downstream holds the most that a token can become beyond its own audience, by resource, unless FollowsEdges is set.
	Downstream map[string]oauth.Scopes `json:"downstream,omitempty"`
	// Targets stands in for aud in a hand-off.
	Targets []string `json:"targets,omitempty"`
	// Bound stands in for cnf in a hand-off: what it is exchanged for must be bound to a key.
	Bound bool `json:"bound,omitempty"`
}

// Delegation is the part of State that each exchange passes on.
type Delegation struct {
	// SubjectIssuer named the subject (CIA 8.6.3), as SubjectAs if that is not sub.
	SubjectIssuer string `json:"sub_iss,omitempty"`
	SubjectAs     string `json:"sub_as,omitempty"`
	// Claims are what a trusted issuer said of the subject, for the "when" of later hops.
	Claims map[string]any `json:"claims,omitempty"`
	// Trusted lists the trusted issuers on whose word the token rests.
	Trusted []string `json:"trusted,omitempty"`
	// Vouched lists the InstanceIssuers, by iss, that named its subject or one of its actors.
	Vouched []string `json:"vouched,omitempty"`
	// Attesters lists, by tag, the attesters of its holder and of earlier holders.
	Attesters []string `json:"attesters,omitempty"`
	// SVIDs lists the workloads that authenticated its client, and those of earlier holders, unless it names them
	// otherwise. Release 0.1.0 left them out.
	SVIDs []SVID `json:"svids,omitempty"`
	// Since is the time of the first delegation.
	Since jwt.Time `json:"since,omitempty"`
	// Until is when a person's consent ends, if the token rests on one.
	Until jwt.Time `json:"until,omitempty"`
	// Consented says which instances of its client that consent covers.
	Consented *ConsentScope `json:"consented,omitempty"`
	// Grants lists the IDs of the consent and refresh tokens that the token descends from. Revoking one ends it.
	Grants []string `json:"grants,omitempty"`
	// Owners are the handles of the other owners that those refresh tokens may have.
	Owners revlist.Handles `json:"owners,omitempty"`

	// The fields below keep a delegation from growing in scope, in time, or in whom it is for.

	// FollowsEdges is set if current policy alone says what lies downstream. A token of release 0.1.0 lacks it, and
	// is also limited by the list that it carries.
	FollowsEdges bool `json:"edges,omitempty"`
	// IssuerScopes are the scopes of the trusted issuer's token that began the delegation, which limit every hop. It
	// is nil if that token had no such limit.
	IssuerScopes *oauth.Scopes `json:"sub_scope,omitempty"`
	// Passed holds a digest of each resource that the delegation has gone downstream from. It never returns to one, so
	// a cycle of edges cannot give a resource more of its own scopes than were delegated.
	Passed []string `json:"passed,omitempty"`
	// FirstExpiry is when the first subject token expires. From then on a token needs a rule with renewableFor.
	FirstExpiry jwt.Time `json:"first_exp,omitempty"`
	// SubjectClient and SubjectClientTag name the client that is the subject, or whose instance is. They are set when
	// that client's own token is first exchanged.
	SubjectClient    string `json:"sub_client,omitempty"`
	SubjectClientTag string `json:"sub_client_tag,omitempty"`
	// RemoteSubject is the ID here of the subject's client, if the subject is a workload of another installation.
	RemoteSubject string `json:"sub_remote,omitempty"`
	// HandedOff is set if the subject itself made a hand-off, so that the delegation outlives the subject's pod.
	HandedOff bool `json:"handed_off,omitempty"`
}

// SVID is a workload that authenticated a client by its SPIFFE ID.
type SVID struct {
	// Issuer is the iss of its trust domain's InstanceIssuer, if one is declared.
	Issuer string `json:"iss,omitempty"`
	ID     string `json:"id"`
	// Client is the ClientTag of that client.
	Client string `json:"client,omitempty"`
}

// Party returns the workload as a revocation names it.
func (s SVID) Party() resolve.Party { return resolve.Party{Issuer: s.Issuer, Subject: s.ID} }

// ConsentScope names a consent's client and instance issuers, by digests that are short enough for every token to carry.
type ConsentScope struct {
	Client  string   `json:"client"`
	Issuers []string `json:"vouchers"`
}

// Digest returns a short stand-in for a list of names.
func Digest(parts ...string) string { return signin.MAC("", parts...)[:22] }

// ClientTag returns enough of an OAuthClient's UID to tell it from an earlier or later one of the same name.
func ClientTag(client *resolve.Client) string { return client.UID[:min(len(client.UID), 8)] }
