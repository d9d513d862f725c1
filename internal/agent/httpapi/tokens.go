package httpapi

import (
	"cmp"
	"context"
	"net/url"
	"strconv"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/outbound"
	"github.com/lanyard-oauth/lanyard/internal/agent/tokens"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

func serveToken(ops *Operations, r *request) (any, error) {
	asked, err := tokens.ParseRequest(r.form)
	if err != nil {
		return nil, err
	}
	if err := chooseClient(ops, r, outbound.Destination{Resources: asked.Resources()}); err != nil {
		return nil, err
	}
	return asClient(ops, r, func(ctx context.Context, c identity.Client) (any, error) {
		return ops.Tokens.Token(ctx, c, asked)
	})
}

func serveHeaders(ops *Operations, r *request) (_ any, err error) {
	call := outbound.Request{RefusedAttestation: take(r.form, "refused_attestation")}
	if call.Proof, call.Target, err = takeProofRequest(r.form); err != nil {
		return nil, err
	}
	if call.Challenge, err = takeChallenge(r.form); err != nil {
		return nil, err
	}
	switch {
	case call.Proof.AccessToken != "":
		err = noOthers(r.form, "with access_token, no other token is asked for")
	case r.form.Has("certificate_thumbprint"):
		err = oauth.Errorf(oauth.InvalidRequest, "a token that is bound to a certificate needs no proof: ask %s for it", workload.PathToken)
	case authserver.AsksForJWT(r.form):
		err = oauth.Errorf(oauth.InvalidRequest, "may_act and requested_token_type give no access token: send them to %s", workload.PathToken)
	default:
		call.Token, err = tokens.ParseRequest(r.form)
	}
	if err != nil {
		return nil, err
	}
	if call.Proof.AccessToken != "" {
		err = chooseHolder(ops, r, call.Proof.AccessToken, call.Target)
	} else {
		err = chooseClient(ops, r, outbound.Destination{Resources: call.Token.Resources(), URL: call.Target})
	}
	if err != nil {
		return nil, err
	}
	audited := func(ctx context.Context) (any, bool) {
		if call.Proof.AccessToken != "" || call.Token.HasTarget() {
			return nil, false
		}
		route, err := ops.Calls.Routes.Find(ctx, identity.Client{}, call.Target)
		return &workload.Headers{}, err == nil && route.Audit
	}
	return asCaller(ops, r, audited, func(ctx context.Context, c identity.Client) (any, error) {
		return ops.Calls.Headers(ctx, c, call)
	})
}

func serveLocate(ops *Operations, r *request) (any, error) {
	target, err := uri.Parse(take(r.form, "url"))
	if err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "url: %w", err)
	}
	if err := noOthers(r.form, "locate takes url and client"); err != nil {
		return nil, err
	}
	named := r.client != ""
	if err := chooseClient(ops, r, outbound.Destination{URL: target}); err != nil {
		return nil, err
	}
	needsNoToken := func(ctx context.Context) (any, bool) {
		found, err := ops.Calls.Routes.Locate(ctx, identity.Client{}, target)
		return workload.Location{}, err == nil && (found.Resource == "" || found.Audit)
	}
	return asCaller(ops, r, needsNoToken, func(ctx context.Context, c identity.Client) (any, error) {
		return ops.Calls.Locate(ctx, c, named, target)
	})
}

func serveAuthorize(ops *Operations, r *request) (any, error) {
	bind, err := strconv.ParseBool(cmp.Or(take(r.form, "bind"), "false"))
	if err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "bind must be true or false")
	}
	parameters := url.Values{}
	for _, parameter := range []string{"redirect_uri", "resource", "audience", "scope", "state"} {
		if r.form.Has(parameter) {
			parameters[parameter] = r.form[parameter]
			r.form.Del(parameter)
		}
	}
	if err := noOthers(r.form, "an authorization takes redirect_uri, resource, audience, scope, state, bind and client"); err != nil {
		return nil, err
	}
	return asClient(ops, r, func(ctx context.Context, c identity.Client) (any, error) {
		return ops.Tokens.Authorize(ctx, c, parameters, bind)
	})
}
