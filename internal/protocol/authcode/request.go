package authcode

import (
	"errors"
	"fmt"
	"net/url"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

const (
	// ResponseType is the only one that is accepted (RFC 9700, section 2.1.2).
	ResponseType = "code"
	// ResponseMode is how a response travels.
	ResponseMode = "query"
	// RequestURIPrefix begins the reference to a pushed request (RFC 9126, section 2.2).
	RequestURIPrefix = "urn:ietf:params:oauth:request_uri:"
	// MaxPushed bounds the encoded parameters of a pushed request.
	MaxPushed = 16 << 10
	// MaxInURL bounds those in a URL, which wait in a cookie during sign-in.
	MaxInURL = 2560
)

// Error codes of this grant alone.
const (
	UnsupportedResponseType oauth.Code = "unsupported_response_type" // RFC 6749, section 4.1.2.1
	InvalidRedirectURI      oauth.Code = "invalid_redirect_uri"      // RFC 7591, section 3.2.2
)

// Causes of a refusal of a request.
var (
	ErrResponseType  = errors.New("response_type must be code")
	ErrResponseMode  = errors.New("response_mode must be query")
	ErrRequestObject = errors.New("request objects are not supported")
	ErrChallenge     = errors.New("every client must use PKCE: send code_challenge, with code_challenge_method S256")
	ErrThumbprint    = errors.New("dpop_jkt must be a key's SHA-256 thumbprint, in base64url")
	ErrTooLarge      = fmt.Errorf("the limit for a request is %d bytes in a URL or from a public client, and %d KiB when another pushes it", MaxInURL, MaxPushed>>10)
)

// Known returns the parameters of a request that mean something here. Others are ignored (RFC 6749, section 3.1).
func Known(all url.Values) url.Values {
	known := url.Values{}
	for _, name := range []string{
		"client_id", "redirect_uri", "response_type", "response_mode", "state", "scope", "resource", "audience",
		"code_challenge", "code_challenge_method", "dpop_jkt", "request", "request_uri",
	} {
		if all.Has(name) {
			known[name] = all[name]
		}
	}
	return known
}

// Check applies the rules that need no knowledge of the client.
func Check(request url.Values) error {
	var cause error
	switch {
	case request.Has("request"):
		cause = ErrRequestObject
	case !request.Has("response_type"):
		cause = ErrResponseType
	case request.Get("response_type") != ResponseType:
		return oauth.Errorf(UnsupportedResponseType, "%w", ErrResponseType)
	case request.Has("response_mode") && request.Get("response_mode") != ResponseMode:
		cause = ErrResponseMode
	case request.Get("code_challenge_method") != MethodS256 || !digestSyntax.MatchString(request.Get("code_challenge")):
		cause = ErrChallenge // RFC 7636, section 4.4.1
	case request.Has("dpop_jkt") && !digestSyntax.MatchString(request.Get("dpop_jkt")):
		cause = ErrThumbprint // RFC 9449, section 10
	default:
		return nil
	}
	return oauth.Errorf(oauth.InvalidRequest, "%w", cause)
}

// Pushed is the answer to a pushed request (RFC 9126, section 2.2).
type Pushed struct {
	RequestURI string `json:"request_uri"`
	ExpiresIn  int64  `json:"expires_in"`
}
