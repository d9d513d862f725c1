// Package authn turns a request into a Caller: the client, its instance, and the keys that it has proved.
//
// Each way for a client to authenticate has a file of its own and an entry in the table in methods.go.
package authn

import (
	"crypto/x509"

	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/audit"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
)

// Caller is who has made a request. Only an Authenticator makes one, and it never changes afterwards.
type Caller struct {
	client   *resolve.Client
	instance *instance.Instance
	attested *attested
	svid     resolve.Party
	// certificate is the client's own from the TLS handshake, or nil.
	certificate *x509.Certificate
	proved      oauth.Confirmation
	self        actor.Actor
	pending     []records.Mark
	source      audit.Source
}

// Client returns the client. If that is public, anybody may have named it.
func (c *Caller) Client() *resolve.Client { return c.client }

// Instance returns the instance whose assertion came with the request, or nil.
func (c *Caller) Instance() *instance.Instance { return c.instance }

// Self returns the caller as an actor: its instance if it presented one, and otherwise the client, which this server
// names. A client's word for what it is never becomes a sub_profile (Entity Profiles 9.2).
func (c *Caller) Self() actor.Actor { return c.self }

// Party returns the issuer and subject of Self.
func (c *Caller) Party() resolve.Party { return token.PartyOf(c.self) }

// SVID returns the workload whose SPIFFE ID is in the client's credential, or zero.
func (c *Caller) SVID() resolve.Party { return c.svid }

// Proved returns the keys whose possession the request has shown.
func (c *Caller) Proved() oauth.Confirmation { return c.proved }

// Certificate returns the client certificate, or nil.
func (c *Caller) Certificate() *x509.Certificate { return c.certificate }

// AttestedKey returns the jkt of the key that the request's attestation is of, or "" if it has none.
func (c *Caller) AttestedKey() string {
	if c.attested == nil {
		return ""
	}
	return c.attested.Thumbprint()
}

// AttestedInstance returns the instance that the request's attestation names, or zero. It is never the caller's Self.
func (c *Caller) AttestedInstance() attestation.SourceInstance {
	if c.attested == nil {
		return attestation.SourceInstance{}
	}
	return c.attested.Source()
}

// Attester returns the tag of the attester of the request's attestation, or "" if it has none.
func (c *Caller) Attester() string {
	if c.attested == nil {
		return ""
	}
	return c.attested.by.Tag
}

// PendingMarks returns the marks of the request's proofs that have not been spent yet. Anybody can name a public
// client, so its marks wait until it has shown something of a person's.
func (c *Caller) PendingMarks() []records.Mark { return c.pending }

// Source returns the caller as the audit log names it.
func (c *Caller) Source() audit.Source { return c.source }

// ActsForPerson reports whether the caller is a public client that presents a token of its own, which is then what
// its request is counted against. presented may be nil.
func (c *Caller) ActsForPerson(presented *token.Token) bool {
	return c.client.Public() && presented != nil && presented.ClientID == c.client.ID
}

// Quota returns what the caller's writes count against when it presents a token, which may be nil.
func (c *Caller) Quota(presented *token.Token) records.Quota {
	if c.ActsForPerson(presented) {
		return records.PublicClientQuota(presented.SubjectParty(), c.client.ID)
	}
	return records.ClientQuota(c.client)
}

// Revoking returns the caller as the requester of a token's revocation.
func (c *Caller) Revoking(t *token.Token) revocation.Requester {
	return revocation.Requester{Source: c.source, Quota: c.Quota(t), ForPerson: c.ActsForPerson(t)}
}
