package agent

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"strconv"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// serveAuthorize begins the code flow. The agent keeps nothing of it, so any replica can finish one that is not bound.
func (p *pod) serveAuthorize(r *http.Request, form url.Values) (any, error) {
	name, bind := take(form, "client"), false
	if text := take(form, "bind"); text != "" {
		var err error
		if bind, err = strconv.ParseBool(text); err != nil {
			return nil, oauth.Errorf(oauth.InvalidRequest, "bind must be true or false")
		}
	}
	verifier := oauth.NewSecret()
	request := url.Values{
		"response_type": {authcode.ResponseType}, "code_challenge": {authcode.Challenge(verifier)}, "code_challenge_method": {authcode.MethodS256},
	}
	for _, parameter := range []string{"redirect_uri", "resource", "audience", "scope", "state"} {
		if form.Has(parameter) {
			request[parameter] = form[parameter]
			form.Del(parameter)
		}
	}
	if err := noOthers(form, "an authorization takes redirect_uri, resource, audience, scope, state, bind and client"); err != nil {
		return nil, err
	}
	return p.asClient(r, name, func(ctx context.Context, c client) (any, error) {
		address, err := p.authorizationURL(ctx, c, maps.Clone(request), bind)
		return workload.Authorization{URL: address, CodeVerifier: verifier}, err
	})
}

func (p *pod) authorizationURL(ctx context.Context, c client, request url.Values, bind bool) (string, error) {
	switch {
	case !c.Managed:
		return "", oauth.Errorf(oauth.UnauthorizedClient,
			"OAuthClient %s authenticates by %s, with a credential that the agent does not hold, so it could not redeem the code", c.Name, c.AuthMethod)
	case len(c.RedirectURIs) == 0:
		return "", oauth.Errorf(oauth.UnauthorizedClient, "OAuthClient %s needs authorization_code in spec.grantTypes, and spec.redirectURIs", c.Name)
	}
	if _, err := authcode.Redirect(c.RedirectURIs, request.Get("redirect_uri")); err != nil {
		return "", oauth.Errorf(oauth.InvalidRequest, "%w: see spec.redirectURIs of OAuthClient %s", err, c.Name)
	}
	server, err := p.agent.upstream.remote(ctx, c.Server)
	if err != nil {
		return "", err
	}
	endpoints := server.metadata.CodeFlowMetadata
	if server.External == nil {
		endpoints.AuthorizationEndpoint, endpoints.PushEndpoint = oauth.Endpoint(server.Issuer, oauth.PathAuthorize), oauth.Endpoint(server.Issuer, oauth.PathPush)
	}
	address, err := url.Parse(endpoints.AuthorizationEndpoint)
	if err != nil || address.Scheme != "https" {
		return "", oauth.Errorf(oauth.UnsupportedGrantType, "the metadata of %s has no https authorization_endpoint", server.Issuer)
	}
	if bind {
		request.Set("dpop_jkt", c.key.thumbprint()) // RFC 9449, section 10
	}
	// The proof that goes with a push binds the code (RFC 9449, section 10.1), so only a bound request is pushed.
	if bind && endpoints.PushEndpoint != "" {
		var pushed authcode.Pushed
		if err := p.callServer(ctx, c, server, endpoints.PushEndpoint, request, &pushed); err != nil {
			return "", err
		}
		if pushed.RequestURI == "" {
			return "", unusable("the authorization server's answer has no request_uri")
		}
		request = url.Values{"client_id": {c.ClientID}, "request_uri": {pushed.RequestURI}}
	} else if request, err = server.form(c, request); err != nil {
		return "", err
	}
	if server.External == nil && len(request.Encode()) > authcode.MaxInURL {
		return "", oauth.Errorf(oauth.InvalidRequest, "%w: shorten state, or set bind", authcode.ErrTooLarge)
	}
	query := address.Query() // RFC 6749, section 3.1
	maps.Copy(query, request)
	address.RawQuery = query.Encode()
	return address.String(), nil
}
