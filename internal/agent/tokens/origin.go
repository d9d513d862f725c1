package tokens

import (
	"encoding/json"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/follower"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
)

// origin is what is known of the server's state when a token was issued: the epoch of the store, all that the token
// rests on, and the signing key of a JWT.
type origin struct {
	keyID string
	state revlist.Token
}

// localClaims are what the node agent reads of a token that it holds or is given.
type localClaims struct {
	jwt.Registered
	Key   oauth.Confirmation `json:"cnf"`
	State json.RawMessage    `json:"lanyard"`
	keyID string
}

// claimsOf returns the claims of a JWT without verifying it, or the zero value for any other token.
func claimsOf(token string) (claims localClaims) {
	parsed, err := jwt.Parse(token)
	if err != nil || parsed.Claims(&claims) != nil {
		return localClaims{}
	}
	claims.keyID = parsed.Header.KeyID
	return claims
}

// originOf returns the origin of an access token, or the zero origin if that cannot be read. A JWT says it itself, and the
// server sends it beside an opaque token.
func originOf(token *authserver.Token) origin {
	var listed revlist.Token
	if token.Listing != nil && jwt.DecodeJSON(token.Listing, &listed) == nil {
		return origin{state: listed}
	}
	claims := claimsOf(token.AccessToken)
	state, _ := revlist.ParseToken(claims.ID, claims.State) // The token of another kind of server has no epoch.
	return origin{keyID: claims.keyID, state: state}
}

// gone reports whether the grant's server has since withdrawn the key or lost the store, so that APIs refuse the token.
func (o origin) gone(g grant) bool {
	if o.keyID != "" && len(g.serverKeys) > 0 && !slices.Contains(g.serverKeys, o.keyID) {
		return true
	}
	return o.state.Epoch != "" && g.revocations != nil && g.revocations.OfLostEpoch(o.state)
}

// follow has the grant's server followed from now on, so that the end of the token is known when it is next asked for.
func (o origin) follow(g grant) {
	if o.state.Covered && g.revocations != nil {
		g.revocations.Start()
	}
}

// revoked reports whether the grant's server has said that the token, or anything that it rests on, has been ended.
func (o origin) revoked(g grant) bool {
	return g.revocations != nil && g.revocations.Ends(follower.Token{Token: o.state}) && !g.revocations.OfLostEpoch(o.state)
}
