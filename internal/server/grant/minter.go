package grant

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/authn"
	"github.com/lanyard-oauth/lanyard/internal/server/consent"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
	"github.com/lanyard-oauth/lanyard/internal/server/trusted"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// maxSVIDs bounds the workloads that a token rests on, which exchanges that add no actor could add to for ever.
const maxSVIDs = 16

// Causes of a refusal of a token that policy has granted.
var (
	ErrUnbound       = errors.New("the token must be bound to a key: send a DPoP proof, or a certificate to the endpoint in mtls_endpoint_aliases")
	ErrExternalGrant = errors.New("a grant for an external server can have no other audience")
	ErrTooManySVIDs  = fmt.Errorf("the limit is %d SPIFFE IDs among the clients that a token has passed through", maxSVIDs)
)

// Minter fills in the claims and the state of new tokens. It writes nothing.
type Minter struct {
	// Store tells the present epoch.
	Store   store.Store
	Parties revocation.Parties
	Marker  revocation.Marker
	// Signing has the secret that client_instance is derived from.
	Signing keysource.Signing
	// Fetcher finds the token endpoint of an external server.
	Fetcher *fetch.Fetcher
}

// mint returns the token that a decision gives the caller.
func (m *Minter) mint(ctx context.Context, snap *endpoint.Snapshot, caller *authn.Caller, g *Grant, d *Decision) (*token.Token, error) {
	if err := checkConsentCovers(g.Consented, caller); err != nil {
		return nil, err
	}
	t, err := m.newToken(ctx, snap, caller.Client(), g, d, vouchersOf(snap, caller))
	if err != nil {
		return nil, err
	}
	if t.Kind == token.HandOff {
		addressHandOff(snap, g, d, t)
		return t, nil
	}
	if t.Kind == token.Access {
		t.State.LateUntil = lateUntil(snap, d, t)
		if t.ClientInstance, err = m.instanceContext(ctx, snap, caller, t.Audience); err != nil {
			return nil, err
		}
	}
	if t.Key, err = binding(caller, g, d); err != nil {
		return nil, err
	}
	if t.Kind == token.PlainJWT && g.narrows {
		return t, addressToCluster(snap, caller.Client(), g, d, t)
	}
	if t.Kind == token.PlainJWT {
		return t, m.addressToExternal(ctx, snap, t)
	}
	return t, nil
}

// MintCode returns the token behind the authorization code of a person's consent. Its ID is that of the delegation,
// which is the first of the grants that all its tokens descend from.
func (m *Minter) MintCode(ctx context.Context, snap *endpoint.Snapshot, client *resolve.Client, iss string, person trusted.Identity, agreed *consent.Terms) (*token.Token, error) {
	id := jwt.NewID()
	g := &Grant{
		kind:       token.Code,
		subject:    policy.Subject{ID: person.Subject, Profiles: person.Profiles},
		Delegation: token.Delegation{SubjectIssuer: iss, Claims: person.Claims, Grants: []string{id}, Consented: agreed.Scope(client.ID)},
	}
	if snap.Server.TrustedIssuer(iss) != nil {
		g.Trusted = []string{iss}
	}
	t, err := m.newToken(ctx, snap, client, g, &Decision{}, vouchers{})
	if err != nil {
		return nil, err
	}
	t.ID = id
	t.Expiry = jwt.At(snap.Now.Add(consent.CodeLifetime))
	t.Audience, t.Scope = agreed.Granted()
	return t, nil
}

// vouchers are those on whose word a caller was authenticated. Its token, and all that comes of it, rests on them.
type vouchers struct {
	// instanceIssuer and svidIssuer are the iss of declared InstanceIssuers, and attester is a tag. Each may be empty.
	instanceIssuer, svidIssuer, attester string
	// svid is the workload whose SPIFFE ID is in the client's credential, or zero.
	svid resolve.Party
}

func vouchersOf(snap *endpoint.Snapshot, caller *authn.Caller) vouchers {
	by := vouchers{svidIssuer: authn.SVIDIssuer(snap, caller.Client()), attester: caller.Attester(), svid: caller.SVID()}
	if verified := caller.Instance(); verified != nil && snap.View.HasIssuer(verified.Issuer()) {
		by.instanceIssuer = verified.Issuer()
	}
	return by
}

// newToken fills in a token but for its binding. It is the last place where a revocation stops an issuance.
func (m *Minter) newToken(ctx context.Context, snap *endpoint.Snapshot, client *resolve.Client, g *Grant, d *Decision, by vouchers) (*token.Token, error) {
	epoch, err := m.Store.Epoch(ctx)
	if err != nil {
		return nil, records.StoreError(err)
	}
	audience := d.audience()
	t := &token.Token{
		Kind: g.kind,
		Claims: accesstoken.Claims{
			Registered: jwt.Registered{
				Issuer:   snap.Server.Issuer,
				Subject:  g.subject.ID,
				Audience: audience,
				ID:       jwt.NewID(),
				IssuedAt: jwt.At(snap.Now),
				Expiry:   jwt.At(earliest(snap.Now.Add(snap.Server.AccessTokenLifetime), g.notAfter, d.notAfter)),
			},
			ClientID:       client.ID,
			Scope:          d.Scopes,
			Actors:         g.chain,
			SubjectProfile: g.subject.Profiles,
			ClientProfile:  client.Document.Profiles,
		},
		State: token.State{
			Version:      token.StateVersion,
			Epoch:        epoch.ID,
			IssuedMillis: snap.Now.UnixMilli(),
			Client:       token.ClientTag(client),
			Instance:     g.instance,
			Attester:     by.attester,
			Delegation:   nextDelegation(g, d, by),
			Downstream:   carriedDownstream(g.own, audience),
		},
	}
	if len(g.parent) <= token.MaxParent {
		t.State.Parent = g.parent
	}
	if err := addSVID(t, client, by.svid); err != nil {
		return nil, err
	}
	t.State.Trust = revocation.TokenBasis(snap, t, client).Stamp(snap)
	if err := m.Parties.CheckRevoked(snap, client, snap.Now, t.Parties()...); err != nil {
		return nil, oauth.Errorf(oauth.InvalidGrant, "the token cannot be issued: %w", err)
	}
	if err := m.Marker.Mark(ctx, snap, client, t, g.own); err != nil {
		return nil, err
	}
	return t, nil
}

// addSVID makes a token end with the revocation of the workload that authenticated its client, if there is one.
func addSVID(t *token.Token, client *resolve.Client, workload resolve.Party) error {
	if workload.Subject == "" || slices.Contains(t.Parties(), workload) {
		return nil
	}
	if len(t.State.SVIDs) >= maxSVIDs {
		return oauth.Errorf(oauth.InvalidRequest, "%w", ErrTooManySVIDs)
	}
	added := token.SVID{Issuer: workload.Issuer, ID: workload.Subject, Client: token.ClientTag(client)}
	t.State.SVIDs = append(slices.Clip(t.State.SVIDs), added)
	return nil
}

// nextDelegation returns what a token that is issued for the grant passes on.
func nextDelegation(g *Grant, d *Decision, by vouchers) token.Delegation {
	next := g.Delegation
	next.Vouched = including(including(next.Vouched, by.instanceIssuer), by.svidIssuer)
	next.Attesters = including(next.Attesters, by.attester)
	next.Passed = d.passed
	if g.Until == 0 {
		next.FirstExpiry = g.firstExpiry()
	}
	if g.own == nil {
		next.FollowsEdges = true
		next.IssuerScopes = g.limits.Scopes
	}
	if d.subjectClient != nil {
		next.SubjectClient = d.subjectClient.ID
		next.SubjectClientTag = token.ClientTag(d.subjectClient)
		next.HandedOff = g.own.SubjectHandedOff()
	}
	return next
}

// binding returns the key to bind a token to. An instance's token is never a bearer token (CIA 8.5), and neither is
// one that came of a bound token.
func binding(caller *authn.Caller, g *Grant, d *Decision) (oauth.Confirmation, error) {
	proved := caller.Proved()
	document := &caller.Client().Document
	switch {
	case caller.Instance() != nil:
		return caller.Instance().Key(), nil
	case !g.key.IsZero():
		return g.key, nil
	case proved.KeyThumbprint != "":
		return oauth.Confirmation{KeyThumbprint: proved.KeyThumbprint}, nil
	case proved.CertificateThumbprint != "" && !document.DPoPBound:
		return proved, nil
	case g.mustBind || document.DPoPBound || document.CertificateBound ||
		slices.ContainsFunc(d.Targets, func(r *resolve.Resource) bool { return !r.AllowBearer }):
		return oauth.Confirmation{}, oauth.Errorf(oauth.InvalidRequest, "%w", ErrUnbound)
	}
	return oauth.Confirmation{}, nil
}

// addressToExternal makes a JWT for a declared external server into an assertion grant (Actor Profile 6.5.1). This
// server's own state is none of that one's business.
func (m *Minter) addressToExternal(ctx context.Context, snap *endpoint.Snapshot, t *token.Token) error {
	for _, aud := range t.Audience {
		external := snap.View.ExternalServer(aud)
		if external == nil {
			continue
		}
		if len(t.Audience) > 1 {
			return oauth.Errorf(oauth.InvalidTarget, "%w", ErrExternalGrant)
		}
		metadata, err := m.Fetcher.Metadata(ctx, external.Issuer, *external.External)
		if err != nil {
			return fetch.Refusal(oauth.InvalidTarget, "the metadata of "+external.Issuer, *external.External, err)
		}
		t.Audience = jwt.Audience{metadata.TokenEndpoint}
		t.State = token.State{}
		t.Expiry = min(t.Expiry, jwt.At(snap.Now.Add(jwt.MaxAssertionLifetime)))
	}
	return nil
}
