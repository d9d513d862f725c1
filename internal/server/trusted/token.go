// Package trusted reads the JWTs of the server's trusted issuers, and maps what they say into this server's names.
package trusted

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
)

// Causes of a refusal of a trusted issuer's JWT.
var (
	ErrUntrustedIssuer = errors.New("iss is not one of the server's trustedIssuers")
	ErrUntrustedActors = errors.New("it has act, and its issuer is not trusted for that (trustActors)")
	ErrUnknownBinding  = errors.New("cnf must hold jkt or x5t#S256")
)

// Claims are the claims of a JWT whose signature and times are good.
type Claims struct {
	jwt.Registered
	ClientID json.RawMessage     `json:"client_id"`
	Scope    json.RawMessage     `json:"scope"`
	Scp      json.RawMessage     `json:"scp"`
	Profiles profile.Set         `json:"sub_profile"`
	Key      *oauth.Confirmation `json:"cnf"`
	Actors   json.RawMessage     `json:"act"`
	MayAct   *actor.Permit       `json:"may_act"`
	// ClientProfiles is not passed on, but a malformed one still refuses the token (Entity Profiles 9.5).
	ClientProfiles profile.Set `json:"client_profile"`
}

// clientInPlaceOfAudience returns the client_id of a token that has no aud, as Amazon Cognito's access tokens do, and
// otherwise "". It counts only if it is among the issuer's audiences.
func (c *Claims) clientInPlaceOfAudience() string {
	var id string
	if len(c.Audience) > 0 || jwt.DecodeText(c.ClientID, &id) != nil {
		return ""
	}
	return id
}

// Token is a valid JWT of a trusted issuer that a client presents.
type Token struct {
	From     *resolve.TrustedIssuer
	Claims   *Claims
	Identity Identity
	Chain    actor.Chain
	// Key is the one that it is bound to, if any.
	Key    oauth.Confirmation
	Limits Limits
	// IsGrant is set if it is a JWT grant, which has the rules of one however it is presented (Actor Profile 6.2).
	IsGrant bool
	// Addressed is set if the client is one of those that it was meant for.
	Addressed bool
	// Cluster is set if it is a grant of another installation.
	Cluster *token.ClusterGrant
}

// Verifier checks the JWTs of trusted issuers.
type Verifier struct{ Keys keysource.Public }

// Read validates a JWT from iss that a client presents. The type that the client names can only make that stricter.
func (v Verifier) Read(ctx context.Context, snap *endpoint.Snapshot, client *resolve.Client, parsed *jwt.Token, iss string, named oauth.TokenType) (*Token, error) {
	if iss == "" {
		return nil, svid.ErrNoIssuer
	}
	from := snap.Server.TrustedIssuer(iss)
	if from == nil {
		return nil, ErrUntrustedIssuer
	}
	claims, err := v.Verify(ctx, snap, from, parsed, named)
	if err != nil {
		return nil, err
	}
	return interpret(snap, client, from, parsed, claims, named)
}

// ReadInsecure is Read without the checks of the signature and the times. It is for tools that explain a token, and
// nothing may be granted on its result.
func ReadInsecure(snap *endpoint.Snapshot, client *resolve.Client, parsed *jwt.Token, iss string) (*Token, error) {
	from := snap.Server.TrustedIssuer(iss)
	if from == nil {
		return nil, ErrUntrustedIssuer
	}
	claims := &Claims{}
	if err := parsed.Claims(claims); err != nil {
		return nil, err
	}
	if err := claims.Require("sub", "aud", "exp"); err != nil {
		return nil, err
	}
	return interpret(snap, client, from, parsed, claims, oauth.TypeJWT)
}

// interpret applies a trusted issuer's entry to the claims of one of its JWTs.
func interpret(snap *endpoint.Snapshot, client *resolve.Client, from *resolve.TrustedIssuer, parsed *jwt.Token, claims *Claims, named oauth.TokenType) (*Token, error) {
	var err error
	t := &Token{From: from, Claims: claims}
	if claims.Key != nil {
		if claims.Key.IsZero() { // Actor Profile 4.2, step 6
			return nil, ErrUnknownBinding
		}
		t.Key = *claims.Key
	}
	var all signin.Claims
	if err := parsed.Claims(&all); err != nil {
		return nil, err
	}
	if t.Identity, err = Identify(snap.Server, from, all, claims.Profiles); err != nil {
		return nil, err
	}
	if t.Chain, err = readActors(snap, from, claims.Actors); err != nil {
		return nil, err
	}
	if t.Limits, err = scopeLimits(from, claims, whyNotIDToken(snap, client, parsed, t, all, named)); err != nil {
		return nil, err
	}
	if parsed.HasType(oauth.TypeIDJAGHeader) {
		if t.Limits.Resources, err = readIDJAG(snap, client, t, all); err != nil {
			return nil, err
		}
	}
	if from.Cluster {
		if err := readClusterGrant(client, parsed, t); err != nil {
			return nil, err
		}
		return t, nil
	}
	forServer := claims.Audience.HasAny(snap.Audiences()...)
	namesClient := func(aud string) bool { return aud == client.ID || from.Calls(aud, client) }
	t.IsGrant = typedAsGrant(parsed) || (forServer && !parsed.HasType(accesstoken.Type) && !t.Chain.IsZero())
	t.Addressed = snap.ServesAny(client, claims.Audience) || (forServer && from.Presenters.Match(client)) ||
		slices.ContainsFunc(claims.Audience, namesClient) || from.Calls(claims.clientInPlaceOfAudience(), client)
	return t, nil
}

// Verify checks the type, signature and times of an issuer's JWT.
func (v Verifier) Verify(ctx context.Context, snap *endpoint.Snapshot, from *resolve.TrustedIssuer, parsed *jwt.Token, named oauth.TokenType) (*Claims, error) {
	if !typeFits(parsed, named) {
		return nil, token.ErrWrongKind
	}
	if err := parsed.CheckHeader(); err != nil {
		return nil, err
	}
	claims, err := keysource.Verify(v.Keys, func(public keysource.Public) (*Claims, error) {
		bundle, err := public.Find(ctx, snap, from.Keys, parsed.Header.KeyID, oauth.InvalidGrant, "the trusted issuer")
		if err != nil {
			return nil, err
		}
		if err := parsed.Verify(bundle.JWTKeys); err != nil {
			return nil, err
		}
		signed := &Claims{}
		return signed, parsed.Claims(signed)
	})
	if err != nil {
		return nil, err
	}
	required := []string{"sub"}
	if named == oauth.TypeIDToken { // OpenID Connect Core, section 2
		required = append(required, "aud", "iat")
	} else if !from.HasAudience(claims.clientInPlaceOfAudience()) {
		required = append(required, "aud")
	}
	if err := cmp.Or(claims.Require(required...), claims.CheckTimes(snap.Now)); err != nil {
		return nil, err
	}
	// What it becomes expires with it, so the allowance for skew would only give a token that has already expired.
	if !snap.Now.Before(claims.Expiry.Time()) {
		return nil, jwt.ClockError(jwt.ErrExpired, "exp", claims.Expiry, snap.Now)
	}
	return claims, claims.ClientProfiles.Check(profile.Client)
}

// readActors checks every link of an act claim, since "when" may decide on any of them (Actor Profile 3.6.2 and 4.2,
// step 5).
func readActors(snap *endpoint.Snapshot, from *resolve.TrustedIssuer, claim json.RawMessage) (actor.Chain, error) {
	chain, err := actor.Parse(claim)
	if err != nil || chain.IsZero() {
		return chain, err
	}
	if from.Cluster {
		return renameActors(snap, from, chain)
	}
	if !from.TrustActors { // The claim may not be dropped, so the token is refused (Actor Profile 3.6.3).
		return chain, ErrUntrustedActors
	}
	for _, a := range chain.Actors() {
		if err := snap.Server.CheckSubject(a.Subject, from.Owner()); err != nil {
			return chain, fmt.Errorf("act: %w", err)
		}
		if a.Issuer == snap.Server.Issuer || snap.View.HasIssuer(a.Issuer) {
			return chain, fmt.Errorf("act: iss: %w", resolve.ErrReserved)
		}
		if err := checkProfiles(a.Profiles, from.Profiles.With(profile.ClientInstance)); err != nil {
			return chain, fmt.Errorf("act: %w", err)
		}
	}
	return chain, nil
}
