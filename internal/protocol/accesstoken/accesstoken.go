// Package accesstoken holds the JWT access tokens of RFC 9068, with the claims that the other specifications add.
package accesstoken

import (
	"errors"
	"fmt"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
)

// Type is an access token's typ (section 2.1).
const Type = "at+jwt"

// ErrIssuer means that a token is another server's.
var ErrIssuer = errors.New("iss is not the expected authorization server")

// Claims are those of a JWT access token, and equally of an introspection response (CIA 9.1).
type Claims struct {
	jwt.Registered
	ClientID       string             `json:"client_id"`
	Scope          oauth.Scopes       `json:"scope,omitempty"`
	SubjectProfile profile.Set        `json:"sub_profile,omitempty"`
	ClientProfile  profile.Set        `json:"client_profile,omitempty"`
	Key            oauth.Confirmation `json:"cnf,omitzero"`
	Actors         actor.Chain        `json:"act,omitzero"`
}

// Verify checks a token's type, signature, issuer and times (section 4). The caller checks aud and the key in cnf.
func Verify(token *jwt.Token, keys jwt.KeySet, issuer string, now time.Time) (*Claims, error) {
	if err := token.CheckType(Type); err != nil {
		return nil, err
	}
	if err := token.Reusable().Verify(keys); err != nil {
		return nil, err
	}
	c := &Claims{}
	if err := token.Claims(c); err != nil {
		return nil, err
	}
	if err := c.Require("iss", "sub", "aud", "exp", "iat", "jti"); err != nil { // section 2.2
		return nil, err
	}
	if c.ClientID == "" {
		return nil, fmt.Errorf("%w: client_id", jwt.ErrMissingClaim)
	}
	if c.Issuer != issuer {
		return nil, ErrIssuer
	}
	if err := c.CheckTimes(now); err != nil {
		return nil, err
	}
	return c, nil
}
