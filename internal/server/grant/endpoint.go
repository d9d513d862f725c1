package grant

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/audit"
	"github.com/lanyard-oauth/lanyard/internal/server/authn"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
)

// Causes of a refusal of a token request as a whole.
var (
	ErrExchangeOnly    = errors.New("that parameter belongs to the token exchange grant")
	ErrGrantType       = errors.New("grant_type is not supported")
	ErrGrantNotAllowed = errors.New("the client's grant types do not include this one")
)

// Type is one value of grant_type. It checks what an authenticated caller presents in the form, and returns the Grant
// that this establishes.
type Type func(ctx context.Context, snap *endpoint.Snapshot, caller *authn.Caller, form url.Values) (*Grant, error)

// NewEndpoint returns the token endpoint for the given grant types.
func NewEndpoint(authenticator *authn.Authenticator, types map[oauth.GrantType]Type, pipeline *Pipeline) endpoint.Handler {
	serve := func(r *endpoint.Request, form url.Values, name oauth.GrantType) (response answer, err error) {
		if err := endpoint.Require(form, "grant_type"); err != nil {
			return response, err
		}
		readGrant, supported := types[name]
		if !supported {
			if _, err := instance.Presented(form); err != nil { // CIA 8.2 puts its pre-conditions first.
				return response, err
			}
			return response, oauth.Errorf(oauth.UnsupportedGrantType, "%w: use one of %v", ErrGrantType, resolve.GrantTypes)
		}
		caller, err := authenticator.Authenticate(r, form)
		if err != nil {
			return response, err
		}
		if err := checkGrantType(caller, form, name); err != nil {
			return response, audit.WithSource(err, caller.Source())
		}
		issue := pipeline.issue
		if asksForOIDC(form) {
			if err := checkOIDCRequest(r.Snapshot, form, name); err != nil {
				return response, audit.WithSource(err, caller.Source())
			}
			issue = pipeline.issueOIDC
		}
		g, err := readGrant(r.Context(), r.Snapshot, caller, form)
		if err != nil {
			return response, audit.WithSource(err, caller.Source())
		}
		response, err = issue(r.Context(), r.Snapshot, caller, g)
		return response, audit.WithSource(audit.WithToken(err, g.own), caller.Source())
	}
	return func(w http.ResponseWriter, r *endpoint.Request) error {
		form, err := httpx.ReadForm(r.HTTP)
		if err != nil {
			return err
		}
		name := oauth.GrantType(form.Get("grant_type"))
		response, err := serve(r, form, name)
		if err != nil {
			return audit.WithSource(err, audit.Source{GrantType: name})
		}
		httpx.WriteJSON(w, http.StatusOK, response)
		return nil
	}
}

// checkGrantType refuses a grant type that the caller may not use, or not with these parameters.
func checkGrantType(caller *authn.Caller, form url.Values, name oauth.GrantType) error {
	client := caller.Client()
	if !client.Allows(name) {
		return oauth.Errorf(oauth.UnauthorizedClient, "%w: it asked for %s, and has %v", ErrGrantNotAllowed, name, client.Document.GrantTypes)
	}
	// A refresh token already names its instance (CIA 8.7). A foreign client's document may serve other servers too,
	// so there it is for requireInstance to insist.
	if caller.Instance() == nil && len(client.Issuers) > 0 && !client.Foreign() && name != oauth.GrantRefreshToken {
		return oauth.Errorf(oauth.InvalidRequest, "%w", authn.ErrNoAssertion)
	}
	// Ignoring these would give a token for another subject or holder than the caller meant.
	for _, parameter := range []string{subjectToken, actorToken, "may_act"} {
		if name != oauth.GrantTokenExchange && form.Has(parameter) {
			return oauth.Errorf(oauth.InvalidRequest, "%w: %s", ErrExchangeOnly, parameter)
		}
	}
	return nil
}
