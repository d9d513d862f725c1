// Package token defines what the server issues, and turns it into the strings that clients hold and back. It judges
// nothing: package grant decides what is issued, and package revocation whether it is still good.
package token

import (
	"cmp"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Kind says what a token is for. It follows from a JWT's typ or an opaque token's prefix, and never from the caller.
type Kind int

// The kinds of token.
const (
	// Access is an access token, the only kind that a resource accepts.
	Access Kind = iota + 1
	// HandOff can be exchanged once, by the actor that its may_act names.
	HandOff
	// PlainJWT is any other JWT of this server, such as a grant for another server.
	PlainJWT
	// Refresh is a refresh token. Its claims are those that it renews, with its own ID and expiry.
	Refresh
	// Code is an authorization code. Its claims are the most that it can become, and its ID is that of the consent.
	Code
)

// typeHandOff is the typ of a hand-off, which no resource server accepts.
const typeHandOff = "lanyard-hand-off+jwt"

// JWTType returns the typ of a JWT of this kind.
func (k Kind) JWTType() string {
	switch k {
	case Access:
		return accesstoken.Type
	case HandOff:
		return typeHandOff
	}
	return "JWT"
}

// Token is everything that the server issues, in whichever form. A JWT holds it and an opaque token stands for it, so
// introspection gives the same claims for both (CIA 9.1).
type Token struct {
	Kind Kind `json:"-"`
	accesstoken.Claims
	MayAct *actor.Permit `json:"may_act,omitempty"`
	// ClientInstance names the instance that was attested in the request for this very token.
	ClientInstance attestation.InstanceContext `json:"client_instance,omitzero"`
	State          State                       `json:"lanyard,omitzero"`
	ClusterClaim
}

// Issued returns when the token was issued, more finely than iat does.
func (t *Token) Issued() time.Time { return time.UnixMilli(t.State.IssuedMillis) }

// IsLate reports whether the token has expired, and an API that it is for may still take it downstream.
func (t *Token) IsLate(now time.Time) bool {
	return t.Kind == Access && !now.Before(t.Expiry.Time()) && now.Before(t.State.LateUntil.Time())
}

// Resources returns the identifiers of the resources that the token was issued for.
func (t *Token) Resources() []string {
	if t.Kind == HandOff {
		return t.State.Targets
	}
	return t.Audience
}

// SubjectParty returns the subject as its issuer named it.
func (t *Token) SubjectParty() resolve.Party {
	return resolve.Party{Issuer: t.State.SubjectIssuer, Subject: cmp.Or(t.State.SubjectAs, t.Subject)}
}

// Holder returns the party that the token was issued to: its current actor, or with none its subject.
func (t *Token) Holder() resolve.Party {
	if actors := t.Actors.Actors(); len(actors) > 0 {
		return PartyOf(actors[0])
	}
	return t.SubjectParty()
}

// Parties returns everybody whom the token names, under every name.
func (t *Token) Parties() []resolve.Party {
	parties := []resolve.Party{t.SubjectParty()}
	if t.State.SubjectAs != "" {
		parties = append(parties, resolve.Party{Issuer: t.State.SubjectIssuer, Subject: t.Subject})
	}
	for _, a := range t.Actors.Actors() {
		parties = append(parties, PartyOf(a))
	}
	for _, workload := range t.State.SVIDs {
		parties = append(parties, workload.Party())
	}
	return parties
}

// SubjectParties returns a workload subject, and the workloads that authenticated its client, which the caller gives.
func (t *Token) SubjectParties(client *resolve.Client) []resolve.Party {
	parties := []resolve.Party{t.SubjectParty()}
	for _, workload := range t.State.SVIDs {
		if workload.Client == ClientTag(client) {
			parties = append(parties, workload.Party())
		}
	}
	return parties
}

// HasTrustedSubject reports whether a trusted issuer named the subject.
func (t *Token) HasTrustedSubject() bool {
	return slices.Contains(t.State.Trusted, t.State.SubjectIssuer)
}

// HasWorkloadSubject reports whether the subject is a client or an instance. If not, a trusted issuer named it or it is
// a person who consented.
func (t *Token) HasWorkloadSubject() bool {
	return t.State.SubjectClient != "" || (t.State.Consented == nil && !t.HasTrustedSubject())
}

// WorkloadSubject returns a workload subject as it would be named as an actor. This server names one that is a client.
func (t *Token) WorkloadSubject() resolve.Party {
	subject := t.SubjectParty()
	subject.Issuer = cmp.Or(subject.Issuer, t.Issuer)
	return subject
}

// IsSubject reports whether the party is a workload that is the token's subject. A pod and its named
// sub-agents count as one, here and in NamesOnly, so that choosing a name cannot turn Self into Delegate.
func (t *Token) IsSubject(party resolve.Party) bool {
	return t.HasWorkloadSubject() && t.WorkloadSubject().Unnamed() == party.Unnamed()
}

// NamesOnly reports whether the token names nobody but the party, as its subject and as each actor.
func (t *Token) NamesOnly(party resolve.Party) bool {
	isOther := func(a actor.Actor) bool { return PartyOf(a).Unnamed() != party.Unnamed() }
	return t.IsSubject(party) && !slices.ContainsFunc(t.Actors.Actors(), isOther)
}

// SubjectHandedOff reports whether the subject made a hand-off that the token descends from. A token of release 0.1.0
// shows that only by having the subject as its first actor.
func (t *Token) SubjectHandedOff() bool {
	if t.State.HandedOff || t.State.SubjectClient != "" {
		return t.State.HandedOff
	}
	actors := t.Actors.Actors()
	return len(actors) > 0 && PartyOf(actors[len(actors)-1]) == t.WorkloadSubject()
}

// PartyOf returns an actor's issuer and subject.
func PartyOf(a actor.Actor) resolve.Party { return resolve.Party{Issuer: a.Issuer, Subject: a.Subject} }
