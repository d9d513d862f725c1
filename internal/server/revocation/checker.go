// Package revocation says whether something that the server issued is still good, and ends it. A token ends when it is
// revoked, when an InstanceRevocation names one of its parties, and when a pod, client or issuer behind it is gone.
package revocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
)

// Causes of the end of a token.
var (
	ErrClientGone        = errors.New("the client that it was issued to is gone")
	ErrAttesterWithdrawn = errors.New("it rests on an attester that is no longer trusted")
	ErrSubjectNow        = errors.New("its issuer may no longer name this subject with these profiles; get a new token, or add them to the issuer's profiles")
	ErrActorNow          = errors.New("a trusted issuer may no longer give one of its actors those profiles; get a new token, or add them to the issuer's profiles")
)

// Checker judges the tokens that come back to the server.
type Checker struct {
	List     List
	Parties  Parties
	Subjects Subjects
	Trust    Trust
	Clients  clients.Finder
	Lease    records.Lease
}

// Check returns why a token of this server is no longer good, or nil. Introspection, refresh and exchange all ask here,
// so that no path honours a token that another would not (CIA 12.4).
func (c *Checker) Check(ctx context.Context, snap *endpoint.Snapshot, t *token.Token) error {
	switch {
	case t.Issuer != snap.Server.Issuer:
		return accesstoken.ErrIssuer
	case t.State.Version == 0: // It is a grant for another server.
		return token.ErrWrongKind
	case t.State.Version != token.StateVersion:
		return records.ErrFormat
	case !snap.Now.Before(t.Expiry.Time()): // The clock is our own, so there is no skew to allow for.
		return jwt.ClockError(jwt.ErrExpired, "exp", t.Expiry, snap.Now)
	case slices.ContainsFunc(t.State.Trusted, func(iss string) bool { return snap.Server.TrustedIssuer(iss) == nil }),
		t.State.RemoteSubject != "" && snap.Server.ClusterOfClient(t.State.RemoteSubject) == nil,
		slices.ContainsFunc(t.State.Vouched, func(iss string) bool { return !snap.View.HasIssuer(iss) }):
		return ErrTrustWithdrawn
	}
	if err := cmp.Or(c.List.check(ctx, t), c.Lease.Check(records.RenewFor)); err != nil {
		return err
	}
	client, err := c.Clients.Find(ctx, snap, t.ClientID)
	if endpoint.Temporary(err) {
		return err
	}
	if err != nil || token.ClientTag(client) != t.State.Client {
		return ErrClientGone
	}
	if err := checkAttesters(snap, t, client); err != nil {
		return err
	}
	if err := c.Trust.Check(snap, TokenBasis(snap, t, client), t.State.Trust, t.Issued()); err != nil {
		return err
	}
	if err := checkSubjectProfiles(snap, t, client); err != nil {
		return err
	}
	if err := checkActorProfiles(snap, t); err != nil {
		return err
	}
	if err := c.Parties.CheckRevoked(snap, client, t.Issued(), t.Parties()...); err != nil {
		return err
	}
	if err := c.checkWorkloadSubject(ctx, snap, t); err != nil {
		return err
	}
	if !t.State.Instance {
		return nil
	}
	mustLive := t.Kind != token.HandOff // A hand-off outlives the pod that asked for it.
	return c.Parties.CheckInstance(ctx, snap, client, t.Holder(), mustLive)
}

// CheckLate is Check for a token that an API takes downstream after it has expired.
func (c *Checker) CheckLate(ctx context.Context, snap *endpoint.Snapshot, t *token.Token) error {
	extended := *t
	extended.Expiry = t.State.LateUntil
	return c.Check(ctx, snap, &extended)
}

// checkWorkloadSubject returns why others can no longer act for a workload, or nil. Its client must still exist, and
// its pod must live unless it made a hand-off.
func (c *Checker) checkWorkloadSubject(ctx context.Context, snap *endpoint.Snapshot, t *token.Token) error {
	if !t.HasWorkloadSubject() || t.State.Since == 0 {
		return nil // The checks of the token's holder cover a subject that holds its own token.
	}
	client, err := c.Subjects.Client(ctx, snap, t)
	if errors.Is(err, ErrSubjectUnknown) {
		return nil // The token runs out, but policy gives nothing more for it.
	}
	if err == nil {
		err = c.Parties.CheckRevoked(snap, client, t.Issued(), t.SubjectParties(client)...)
	}
	if err == nil && t.State.SubjectIssuer != "" {
		err = c.Parties.CheckInstance(ctx, snap, client, t.SubjectParty(), !t.SubjectHandedOff())
	}
	if endpoint.Invalid(err) {
		return fmt.Errorf("its subject: %w", err)
	}
	return err
}

// checkAttesters ends a token when its client drops the attester of its holder, or when the attester of any earlier
// holder is deleted.
func checkAttesters(snap *endpoint.Snapshot, t *token.Token, client *resolve.Client) error {
	attestedHolder := func(a *resolve.Attester) bool { return a.Tag == t.State.Attester }
	dropped := t.State.Attester != "" && !slices.ContainsFunc(client.Attesters, attestedHolder)
	deleted := slices.ContainsFunc(t.State.Attesters, func(tag string) bool { return !snap.View.HasAttester(tag) })
	if dropped || deleted {
		return ErrAttesterWithdrawn
	}
	return nil
}

// checkSubjectProfiles holds the subject of a token to what its issuer may assert today (Entity Profiles 9.2).
func checkSubjectProfiles(snap *endpoint.Snapshot, t *token.Token, client *resolve.Client) error {
	subject := t.SubjectParty()
	if from := snap.Server.TrustedIssuer(subject.Issuer); from != nil && t.HasTrustedSubject() {
		return CheckTrustedSubject(snap.Server, from, t.Subject, t.SubjectProfile)
	}
	allowed, known := snap.View.AssertableProfiles(subject)
	// If the subject is the client's own instance, the client's entry decides. Its issuer need not be declared.
	if at := clients.IssuerIndex(client, subject.Issuer); at >= 0 && t.Actors.IsZero() && t.State.Instance {
		allowed = client.Issuers[at].Profiles.With(profile.ClientInstance)
		known = true
	}
	if !known {
		return nil
	}
	if err := t.SubjectProfile.CheckWithin(allowed); err != nil {
		return fmt.Errorf("%w: %w", ErrSubjectNow, err)
	}
	return nil
}

// checkActorProfiles holds each actor that a trusted issuer named to the profiles that it may assert today.
func checkActorProfiles(snap *endpoint.Snapshot, t *token.Token) error {
	for _, iss := range t.State.Trusted {
		from := snap.Server.TrustedIssuer(iss)
		if from == nil {
			return ErrTrustWithdrawn
		}
		for _, a := range t.Actors.Actors() {
			// An actor whose subject was mapped has this server as its issuer, as a client does.
			mapped := a.Issuer == snap.Server.Issuer && strings.HasPrefix(a.Subject, from.SubjectPrefix) &&
				snap.Server.CheckSubject(a.Subject, from.Owner()) == nil
			if a.Issuer != iss && !mapped {
				continue
			}
			if err := a.Profiles.CheckWithin(from.Profiles.With(profile.ClientInstance)); err != nil {
				return fmt.Errorf("%w: %w", ErrActorNow, err)
			}
		}
	}
	return nil
}

// CheckTrustedSubject returns why a trusted issuer could not name this subject today, or nil.
func CheckTrustedSubject(server *resolve.Server, from *resolve.TrustedIssuer, subject string, profiles profile.Set) error {
	if err := cmp.Or(server.CheckSubject(subject, from.Owner()), profiles.CheckWithin(from.Profiles)); err != nil {
		return fmt.Errorf("%w: %w", ErrSubjectNow, err)
	}
	return nil
}
