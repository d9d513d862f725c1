// Package tokens gets a pod's tokens, caches them, and renews those that are in use.
package tokens

import (
	"context"
	"log/slog"
	"maps"
	"net/url"
	"sync/atomic"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/follower"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// Followers follow the servers' revocations.
type Followers interface {
	// Of returns the follower of a server, or nil.
	Of(issuerapi.Server) *follower.Follower
}

// Source gives out one pod's tokens.
type Source struct {
	Cache *Cache

	life      context.Context
	pod       *identity.Pod
	caller    *authserver.Caller
	followers Followers
	rules     Rules
	log       *slog.Logger

	remote        *remoteTokens
	rebindFailure atomic.Pointer[rebindFailure]
}

// NewSource returns a Source with an empty cache. A request that must outlast its caller ends when life does.
func NewSource(life context.Context, pod *identity.Pod, caller *authserver.Caller, followers Followers, rules Rules, storage Storage) *Source {
	s := &Source{life: life, pod: pod, caller: caller, followers: followers, rules: rules, log: storage.Log, remote: newRemoteTokens()}
	s.Cache = newCache(s.obtain, storage)
	return s
}

// Token answers a request. For a resource of another cluster, the token is that cluster's.
func (s *Source) Token(ctx context.Context, c identity.Client, request Request) (*workload.Token, error) {
	token, err := s.localToken(ctx, c, request)
	if err != nil || len(c.Clusters) == 0 {
		return token, err
	}
	return s.chain(ctx, c, request, token)
}

// localToken gets a token of the client's own server. The pod's own and exchanged access tokens come from the cache.
func (s *Source) localToken(ctx context.Context, c identity.Client, request Request) (*workload.Token, error) {
	if !c.Managed {
		return nil, oauth.Errorf(oauth.UnauthorizedClient,
			"OAuthClient %s authenticates by %s, with a credential that the agent does not hold: change its spec.authMethod, or take an assertion from %s to the server yourself",
			c.Name, c.AuthMethod, workload.PathAssertion)
	}
	form := request.form
	if asksForOwnOIDC(form) {
		return s.ownOIDC(ctx, c, form)
	}
	g := grant{client: c.Name, thumbprint: c.Key.Thumbprint(), form: form, serverKeys: c.ServerKeys}
	g.revocations = s.followers.Of(c.Server)
	exchange := authserver.GrantType(form) == oauth.GrantTokenExchange
	if exchange && form.Has("subject_token") {
		var tokenType oauth.TokenType
		tokenType, g.singleUse = classify(form.Get("subject_token"), c.Server.Issuer)
		if !form.Has("subject_token_type") {
			g.form = maps.Clone(form)
			g.form.Set("subject_token_type", string(tokenType))
		}
	}
	g.allowed = s.allowedScopes(c, g)
	cached := g.isOwn() || (exchange && !authserver.AsksForJWT(form))
	if cached && g.singleUse && c.Server.External == nil {
		var err error
		if g, err = s.shareHandOff(ctx, g); err != nil {
			return nil, err
		}
	}
	switch {
	case cached && request.certificate != "":
		return s.boundToken(ctx, c, g, request)
	case cached:
		return s.Cache.get(ctx, g, request.refusedToken)
	case request.certificate != "":
		return nil, oauth.Errorf(oauth.InvalidRequest, "certificate_thumbprint is only for the pod's own access token, or that of an exchange")
	}
	if !exchange || g.singleUse {
		// The server may use up what the request presents, so it is either not sent, or its answer is awaited.
		if ctx.Err() != nil {
			return nil, upstream.Slow("the authorization server")
		}
		ctx = telemetry.CauseOf(ctx).In(s.life)
	}
	token, err := s.caller.Token(ctx, c.WithKeyOf(s.Holder(c, request)), g.form)
	if err != nil {
		return nil, err
	}
	return &token.Token, nil
}

// Holder returns the client whose key the token for a request is bound to. That is c, unless the request has a JWT
// grant which the pod got as another of its clients, and the server wants the key that the grant names.
func (s *Source) Holder(c identity.Client, request Request) identity.Client {
	if !authserver.IsJWTGrant(request.form) || !s.caller.Server(c.Client).NeedsGrantKey() {
		return c
	}
	claims := claimsOf(request.form.Get("assertion"))
	if holder, found := s.pod.ClientWithKey(claims.Key.KeyThumbprint); found && holder.Server.Issuer == claims.Issuer {
		return holder
	}
	return c
}

// BoundKey returns the cnf.jkt of a JWT without verifying it, or the empty string.
func BoundKey(token string) string { return claimsOf(token).Key.KeyThumbprint }

// obtain gets a token for the cache. It prefers a refresh token, which outlasts the subject token.
func (s *Source) obtain(g grant, refreshToken string) (*authserver.Token, error) {
	c, err := s.pod.KnownClient(g.client)
	if err != nil {
		return nil, err
	}
	if c.Key.Thumbprint() != g.thumbprint {
		return nil, identity.ErrChanged
	}
	ctx := g.cause.In(s.life)
	if g.whole != nil {
		return s.obtainPart(ctx, c, g)
	}
	if refreshToken == "" {
		return s.ask(ctx, c, g)
	}
	token, err := s.caller.Refresh(ctx, c, refreshToken, g.form)
	if upstream.Refused(err) && !g.singleUse {
		// The server may have lost its store, and the subject token may still be good.
		if again, errAgain := s.ask(ctx, c, g); !upstream.Refused(errAgain) {
			return again, errAgain
		}
	}
	if err == nil && token.RefreshToken == "" {
		token.RefreshToken = refreshToken
	}
	return token, err
}

// Authorize begins the code flow with PKCE, for the given parameters of an authorization request. The node agent keeps
// nothing of it, so any replica can finish a flow that is not bound to the pod's key.
func (s *Source) Authorize(ctx context.Context, c identity.Client, parameters url.Values, bind bool) (*workload.Authorization, error) {
	switch {
	case !c.Managed:
		return nil, oauth.Errorf(oauth.UnauthorizedClient,
			"OAuthClient %s authenticates by %s, with a credential that the agent does not hold, so it could not redeem the code", c.Name, c.AuthMethod)
	case len(c.RedirectURIs) == 0:
		return nil, oauth.Errorf(oauth.UnauthorizedClient, "OAuthClient %s needs authorization_code in spec.grantTypes, and spec.redirectURIs", c.Name)
	}
	if _, err := authcode.Redirect(c.RedirectURIs, parameters.Get("redirect_uri")); err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "%w: see spec.redirectURIs of OAuthClient %s", err, c.Name)
	}
	codeVerifier := oauth.NewSecret()
	request := maps.Clone(parameters)
	request.Set("response_type", authcode.ResponseType)
	request.Set("code_challenge", authcode.Challenge(codeVerifier))
	request.Set("code_challenge_method", authcode.MethodS256)
	address, err := s.caller.AuthorizationURL(ctx, c, request, bind)
	return &workload.Authorization{URL: address, CodeVerifier: codeVerifier}, err
}
