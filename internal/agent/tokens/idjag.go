package tokens

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// exchangeExternally gets an external server's access token for a subject token. If that is an ID token which the pod
// got as another of its clients, and the server takes ID-JAGs, it gets one from the user's provider and redeems it
// (ID-JAG -06, section 4).
func (s *Source) exchangeExternally(ctx context.Context, c identity.Client, form url.Values) (*authserver.Token, error) {
	declared, errProvider := s.providerClient(c, form)
	err := s.caller.CheckTakesIDJAG(ctx, c.Server)
	switch {
	case errors.Is(err, authserver.ErrNoIDJAG) && errProvider != nil: // Nothing suggests that an ID-JAG was meant.
		return s.caller.Token(ctx, c, form)
	case err == nil && errProvider != nil:
		err = errProvider
	case err == nil:
		err = s.caller.CheckIssuesIDJAG(ctx, declared.Server)
	}
	switch {
	case errors.Is(err, authserver.ErrNoIDJAG):
		return s.askWithoutIDJAG(ctx, c, form, err)
	case err != nil:
		return nil, err
	}
	provider, err := s.pod.KnownClient(declared.Name)
	if err != nil {
		return nil, err
	}
	exchange := url.Values{
		"grant_type":           {string(oauth.GrantTokenExchange)},
		"requested_token_type": {string(oauth.TypeIDJAG)},
		"subject_token":        form["subject_token"],
		"subject_token_type":   {string(oauth.TypeIDToken)},
		"audience":             {c.Server.Issuer},
	}
	redemption := url.Values{"grant_type": {string(oauth.GrantJWTBearer)}}
	for _, parameter := range []string{"resource", "scope"} {
		if form.Has(parameter) {
			exchange[parameter] = form[parameter]
			redemption[parameter] = form[parameter]
		}
	}
	// A provider may bind the grant to the key that asks for it, so that is the key which the token is to have.
	grant, err := s.caller.Token(ctx, provider.WithKeyOf(c), exchange)
	if err != nil {
		return nil, err
	}
	if grant.IssuedTokenType != string(oauth.TypeIDJAG) { // Any other token is not for the external server's eyes.
		return nil, upstream.Unusable("the answer of %s is no ID-JAG", provider.Server.Issuer)
	}
	redemption.Set("assertion", grant.AccessToken)
	return s.caller.Token(ctx, c, redemption)
}

// askWithoutIDJAG has the external server itself exchange the subject token. A refusal also says why no ID-JAG was tried.
func (s *Source) askWithoutIDJAG(ctx context.Context, c identity.Client, form url.Values, why error) (*authserver.Token, error) {
	token, err := s.caller.Token(ctx, c, form)
	if !upstream.Refused(err) {
		return token, err
	}
	refusal := oauth.AsError(err)
	return nil, oauth.Errorf(refusal.Code, "%s; %w", refusal.Description, why).WithStatus(refusal.Status).WithReason(refusal.Reason)
}

// providerClient returns the pod's client at another external server to which that server issued a form's subject
// token, or an ErrNoIDJAG that says why there is none. It only chooses the way: the provider verifies the token.
func (s *Source) providerClient(c identity.Client, form url.Values) (none issuerapi.Client, err error) {
	kind := oauth.TokenType(form.Get("subject_token_type"))
	claims := claimsOf(form.Get("subject_token"))
	if (kind != oauth.TypeIDToken && kind != oauth.TypeJWT) || claims.Issuer == "" || claims.Issuer == c.Server.Issuer {
		return none, fmt.Errorf("%w, since the subject token is no ID token of another server", authserver.ErrNoIDJAG)
	}
	if name := firstOf(form, "audience", authserver.AgentParameter); name != "" {
		return none, fmt.Errorf("%w, since the request has %s", authserver.ErrNoIDJAG, name)
	}
	pod, err := s.pod.KnownIdentity()
	if err != nil {
		return none, err
	}
	var ids []string
	for _, other := range pod.Clients {
		if other.Server.External == nil || other.Server.Issuer != claims.Issuer {
			continue
		}
		if slices.Contains(claims.Audience, other.ClientID) {
			return other, nil
		}
		ids = append(ids, other.ClientID)
	}
	if ids == nil {
		return none, fmt.Errorf("%w, since the pod has no client at an external server with the subject token's iss, %.200s", authserver.ErrNoIDJAG, claims.Issuer)
	}
	return none, fmt.Errorf("%w, since the subject token's aud is not the ID of any of the pod's clients at %s: %s",
		authserver.ErrNoIDJAG, claims.Issuer, strings.Join(ids, ", "))
}
