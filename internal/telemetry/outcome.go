package telemetry

import (
	"context"
	"errors"
	"net/http"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// Outcomes other than an OAuth error code.
const (
	outcomeOK = "ok"
	// outcomeLimited is a rate or a share that is used up, and outcomeCanceled a caller that left.
	outcomeLimited  = "limited"
	outcomeCanceled = "canceled"
	// other stands for any endpoint or code that is not known here.
	other = "other"
)

// outcomeOf names a result. An agent passes on the codes of other people's servers, which could be anything.
func outcomeOf(ctx context.Context, status int, code oauth.Code) string {
	switch {
	case code == "" && status < http.StatusBadRequest:
		return outcomeOK
	case status == http.StatusTooManyRequests:
		return outcomeLimited
	case status >= http.StatusInternalServerError && errors.Is(ctx.Err(), context.Canceled):
		return outcomeCanceled
	case status == http.StatusServiceUnavailable:
		return string(oauth.TemporarilyUnavailable)
	case status >= http.StatusInternalServerError:
		return string(oauth.ServerError)
	}
	switch code {
	case oauth.InvalidRequest, oauth.InvalidClient, oauth.InvalidGrant, oauth.UnauthorizedClient, oauth.UnsupportedGrantType,
		oauth.InvalidScope, oauth.AccessDenied, oauth.InvalidToken, oauth.InvalidClientMetadata, oauth.InvalidTarget,
		oauth.InvalidDPoPProof, oauth.UseDPoPNonce, oauth.UnsupportedTokenType, oauth.ActorUnauthorized,
		oauth.InvalidClientAttestation, oauth.UseAttestationChallenge, oauth.UseFreshAttestation:
		return string(code)
	}
	return other
}
