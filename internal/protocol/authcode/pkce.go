// Package authcode holds the rules of the authorization code grant (RFC 6749, section 4.1) as RFC 9700 narrows them:
// the request, its redirect URI, and PKCE (RFC 7636).
package authcode

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"regexp"
)

// MethodS256 is the only code_challenge_method that is accepted (RFC 9700, section 2.1.1).
const MethodS256 = "S256"

// ErrVerifier means that whoever redeems a code did not ask for it.
var ErrVerifier = errors.New("code_verifier is not the 43 to 128 characters that code_challenge was made from")

var (
	verifierSyntax = regexp.MustCompile(`^[A-Za-z0-9._~-]{43,128}$`) // RFC 7636, section 4.1
	digestSyntax   = regexp.MustCompile(`^[A-Za-z0-9_-]{43}$`)
)

// Challenge returns the S256 challenge of a verifier (RFC 7636, section 4.2).
func Challenge(verifier string) string {
	sum := sha256.Sum256([]byte(verifier))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// CheckVerifier implements RFC 7636, section 4.6.
func CheckVerifier(verifier, challenge string) error {
	if !verifierSyntax.MatchString(verifier) || subtle.ConstantTimeCompare([]byte(Challenge(verifier)), []byte(challenge)) != 1 {
		return ErrVerifier
	}
	return nil
}
