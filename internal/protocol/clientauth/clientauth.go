// Package clientauth implements the JWTs by which a client authenticates: private_key_jwt (RFC 7523, sections 2.2
// and 3) and spiffe_jwt.
package clientauth

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

// ErrNotClient means that an assertion is about, or by, somebody else.
var ErrNotClient = errors.New("iss and sub must both be the client ID")

// Mint signs a private_key_jwt assertion for one server. Its typ is the one that every server accepts.
func Mint(signer *jwt.Signer, clientID, server string, lifetime time.Duration, now time.Time) (string, error) {
	return signer.Sign("JWT", jwt.Registered{
		Issuer: clientID, Subject: clientID, Audience: jwt.Audience{server},
		IssuedAt: jwt.At(now), Expiry: jwt.At(now.Add(lifetime)), ID: jwt.NewID(),
	})
}

// Verify checks a private_key_jwt assertion. The caller checks that its jti is new.
func Verify(token *jwt.Token, keys jwt.KeySet, clientID string, audiences []string, now time.Time) (jwt.Registered, error) {
	var claims jwt.Registered
	if token.Header.Type != "" && !token.HasType("JWT") && !token.HasType("client-authentication+jwt") {
		return claims, fmt.Errorf("%w: it is another kind of token", jwt.ErrType)
	}
	if err := token.Verify(keys); err != nil {
		return claims, err
	}
	if err := token.Claims(&claims); err != nil {
		return claims, err
	}
	if err := claims.Require("iss", "sub", "aud", "exp", "jti"); err != nil {
		return claims, err
	}
	if claims.Issuer != clientID || claims.Subject != clientID {
		return claims, ErrNotClient
	}
	// Any other recipient in aud could present the assertion here.
	if slices.ContainsFunc(claims.Audience, func(aud string) bool { return !slices.Contains(audiences, aud) }) {
		return claims, fmt.Errorf("%w alone: it must be %s", jwt.ErrAudience, audiences[0])
	}
	if err := claims.CheckTimes(now); err != nil {
		return claims, err
	}
	return claims, claims.CheckLifetime(now)
}

// VerifySVID checks a JWT-SVID that authenticates a client. A workload uses one SVID many times, so there is no
// replay check, and its sole audience must be the server's issuer identifier.
func VerifySVID(token *jwt.Token, bundle svid.Bundle, allowed svid.Pattern, server string, now time.Time) error {
	claims, err := svid.VerifyJWT(token, bundle, allowed, now)
	if err != nil {
		return err
	}
	if !slices.Equal(claims.Audience, jwt.Audience{server}) {
		return fmt.Errorf("%w alone: it must be %s", jwt.ErrAudience, server)
	}
	return claims.CheckLifetime(now)
}
