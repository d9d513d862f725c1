package agent

import (
	"context"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// askToSign has the issuer sign for the pod's key, or if own is set for a key whose proof is in the request.
func (p *pod) askToSign(ctx context.Context, c client, path string, own bool, request, answer any) error {
	if err := p.agent.mints.Allow(p.uid, time.Now()); err != nil {
		return err
	}
	call := issuerCall{path: path}
	var err error
	if call.podToken, err = p.podToken(); err != nil {
		return err
	}
	if !own {
		call.proof, err = dpop.Sign(c.key.signer, dpop.Request{Method: http.MethodPost, URL: issuerapi.ProofURL, AccessToken: call.podToken}, time.Now())
		if err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	return p.agent.upstream.askIssuer(ctx, call, request, answer)
}

// credentials has the issuer sign for the pod's key, or for the key of request.OwnProof.
func (p *pod) credentials(ctx context.Context, c client, request issuerapi.CredentialsRequest) (*issuerapi.Credentials, error) {
	request.Client = c.Name
	credentials := &issuerapi.Credentials{}
	if err := p.askToSign(ctx, c, issuerapi.PathCredentials, request.OwnProof != "", request, credentials); err != nil {
		return nil, err
	}
	if credentials.Assertion == "" {
		return nil, unusable("the issuer's answer has no assertion")
	}
	return credentials, nil
}

// obtain fills the cache. It prefers a refresh token, which outlasts the subject token.
func (p *pod) obtain(g grant, refreshToken string) (*workload.Token, error) {
	c, err := p.knownClient(g.client)
	if err != nil {
		return nil, err
	}
	if c.key.thumbprint() != g.thumbprint {
		return nil, errSuperseded
	}
	ctx := g.cause.In(p.agent.life)
	if refreshToken == "" {
		return p.mint(ctx, c, g.form)
	}
	token, err := p.mint(ctx, c, g.refreshForm(c, refreshToken))
	if refused(err) && !g.singleUse {
		// The server may have lost its store, and the subject token may still be good.
		if again, errAgain := p.mint(ctx, c, g.form); !refused(errAgain) {
			return again, errAgain
		}
	}
	if err == nil && token.RefreshToken == "" {
		token.RefreshToken = refreshToken
	}
	return token, err
}

// mint gets a token from the server.
func (p *pod) mint(ctx context.Context, c client, parameters url.Values) (*workload.Token, error) {
	server, err := p.agent.upstream.remote(ctx, c.Server)
	if err != nil {
		return nil, err
	}
	token := &workload.Token{}
	if err := p.callServer(ctx, c, server, server.metadata.TokenEndpoint, parameters, token); err != nil {
		return nil, err
	}
	if err := checkToken(token, parameters); err != nil {
		return nil, err
	}
	return token, nil
}

// checkToken refuses an access token that would work without the pod's key (RFC 9449, section 5).
func checkToken(token *workload.Token, form url.Values) error {
	switch {
	case !token68.MatchString(token.AccessToken):
		return unusable("the authorization server's answer has no well-formed access_token")
	case strings.EqualFold(token.TokenType, oauth.SchemeDPoP):
		token.TokenType = oauth.SchemeDPoP
	case token.TokenType != oauth.SchemeNone || !asksForJWT(form) || token.IssuedTokenType == string(oauth.TypeAccessToken):
		return unusable("the authorization server issued a token of type %.20s, which is not bound to the pod's key; it must use DPoP for this client", token.TokenType)
	}
	return nil
}
