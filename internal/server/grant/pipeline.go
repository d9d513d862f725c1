package grant

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/server/audit"
	"github.com/lanyard-oauth/lanyard/internal/server/authn"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// maxGrants bounds a token's line of descent, which exchanges that add no actor could lengthen for ever.
const maxGrants = 16

// Causes of a refusal of the form of token that a request asks for.
var (
	ErrOpaque         = errors.New("the resource's tokenFormat is Opaque, so no JWT is issued for it: leave out requested_token_type")
	ErrTooManyRenewed = fmt.Errorf("the limit is %d renewable exchanges in a row", maxGrants)
)

// Pipeline decides and issues for every grant type.
type Pipeline struct {
	Policy       *Policy
	Minter       *Minter
	Tokens       token.Codec
	InstanceKeys InstanceKeys
	// Store holds the marks of what was presented.
	Store store.Store
	// PersonRate limits what a public client asks for one person.
	PersonRate *limit.Rate
	Audit      *audit.Log
	Holdings   Holdings
}

// answer is the token endpoint's response.
type answer struct {
	oauth.TokenResponse
	// RefreshExpiresIn is the seconds for which an exchange's refresh token lasts, and so must be kept.
	RefreshExpiresIn int64 `json:"refresh_token_expires_in,omitempty"`
	// Listing lets a node agent find an opaque token in the list of revocations. It names nobody.
	Listing *revlist.Token `json:"lanyard_listing,omitempty"`
}

// issue returns the response to a grant. It uses up what was presented only once the token is ready, so that a refusal
// costs the caller nothing. What was stored for a refused request is never told to anybody.
func (p *Pipeline) issue(ctx context.Context, snap *endpoint.Snapshot, caller *authn.Caller, g *Grant) (answer, error) {
	var none answer
	quota := caller.Quota(g.own)
	// A public client is counted only now that what it showed has been checked. So a leaked or ended token costs the
	// person nothing, and a thief who uses up the rate cannot stop a revocation.
	if caller.ActsForPerson(g.own) {
		if err := p.PersonRate.Allow(quota.String(), snap.Now); err != nil {
			return none, err
		}
	}
	d, err := p.Policy.Decide(ctx, snap, caller.Client(), g)
	if err != nil {
		return none, err
	}
	if g.needsJWT && d.opaque() {
		return none, oauth.Errorf(oauth.InvalidRequest, "%w", ErrOpaque)
	}
	t, err := p.Minter.mint(ctx, snap, caller, g, d)
	if err != nil {
		return none, err
	}

	var refreshToken string
	var refreshLife jwt.Time
	if until := g.renewedUntil(d.anyRenewable); g.exchanges && !g.narrows && t.Kind == token.Access && until.After(snap.Now) && caller.Client().Allows(oauth.GrantRefreshToken) {
		if refreshToken, err = p.startRenewal(ctx, snap, caller, g, t, until); err != nil {
			return none, err
		}
		refreshLife = jwt.At(until) - t.IssuedAt
	}
	if err := p.InstanceKeys.claim(ctx, snap, caller, quota, t); err != nil {
		return none, err
	}
	var raw string
	if d.opaque() {
		raw, err = p.Tokens.Opaque.Issue(ctx, snap, quota, token.Contents{Token: t})
	} else {
		raw, err = p.Tokens.Sign(ctx, snap, t)
	}
	if err != nil {
		return none, err
	}

	if err := records.Spend(ctx, p.Store, quota, slices.Concat(caller.PendingMarks(), g.marks)...); err != nil {
		return none, err
	}
	// Nothing may fail after this step, or the client would be left with a code or refresh token that counts as used.
	if g.redeem != nil {
		if refreshToken, err = g.redeem(t); err != nil {
			return none, err
		}
	}
	p.Audit.Issued(ctx, caller.Source(), t, g.parent)
	noteHoldings(p.Holdings, caller.Client().Namespace, g, d, t, refreshToken != "")
	response := answer{TokenResponse: responseTo(g, d, t, raw, refreshToken), RefreshExpiresIn: int64(refreshLife)}
	if d.opaque() && t.Kind == token.Access && mayBeNodeAgent(caller) {
		response.Listing = new(revlist.NewToken(t.ID, t.State.Epoch, t.State.IssuedMillis, t.State.Grants, t.State.Handles))
	}
	return response, nil
}

// mayBeNodeAgent reports whether a node agent, of this cluster or another, could have made a request. Nobody else is given
// an opaque token's handles, which show when two tokens rest on the same user or pod.
func mayBeNodeAgent(caller *authn.Caller) bool {
	client := caller.Client()
	if client.Workload != nil {
		return client.AgentAuthenticates()
	}
	return caller.Instance() != nil
}

// startRenewal returns a new refresh token for t, and makes t descend from it.
func (p *Pipeline) startRenewal(ctx context.Context, snap *endpoint.Snapshot, caller *authn.Caller, g *Grant, t *token.Token, until time.Time) (string, error) {
	if len(t.State.Grants) == maxGrants {
		return "", oauth.Errorf(oauth.InvalidRequest, "%w", ErrTooManyRenewed)
	}
	id := jwt.NewID()
	t.State.Grants = including(t.State.Grants, id)
	return p.Tokens.Opaque.Issue(ctx, snap, caller.Quota(g.own), refreshContents(caller, g, t, id, jwt.At(until)))
}

// refreshContents returns the contents of a refresh token that renews t.
func refreshContents(caller *authn.Caller, g *Grant, t *token.Token, id string, expiry jwt.Time) token.Contents {
	refresh := *t
	refresh.Kind = token.Refresh
	refresh.ID = id
	refresh.Expiry = expiry
	return token.Contents{Token: &refresh, Role: g.role, AttestedKey: caller.AttestedKey(), AttestedInstance: caller.AttestedInstance()}
}

func responseTo(g *Grant, d *Decision, t *token.Token, raw, refreshToken string) oauth.TokenResponse {
	response := oauth.TokenResponse{
		AccessToken:  raw,
		TokenType:    t.Key.Scheme(),
		ExpiresIn:    int64(t.Expiry - t.IssuedAt),
		Scope:        t.Scope.String(),
		RefreshToken: refreshToken,
	}
	if g.exchanges { // RFC 8693, section 2.2.1
		response.IssuedTokenType = oauth.TypeAccessToken
	}
	if t.Kind != token.Access {
		response.TokenType = oauth.SchemeNone
		if !d.opaque() {
			response.IssuedTokenType = oauth.TypeJWT
		}
	}
	return response
}
