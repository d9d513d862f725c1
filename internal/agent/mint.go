package agent

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// tooEarly is in the server's refusal of a proof or assertion that its replay cache may have forgotten.
const tooEarly = "before the server last started"

// credentials has the issuer sign for the pod's key, or for the key of request.OwnProof.
func (p *pod) credentials(ctx context.Context, c client, request issuerapi.CredentialsRequest) (*issuerapi.Credentials, error) {
	if err := p.agent.mints.Allow(p.uid, time.Now()); err != nil {
		return nil, err
	}
	call := issuerCall{path: issuerapi.PathCredentials}
	var err error
	if call.podToken, err = p.podToken(); err != nil {
		return nil, err
	}
	if request.OwnProof == "" {
		call.proof, err = dpop.Sign(c.key.signer, dpop.Request{Method: http.MethodPost, URL: issuerapi.ProofURL, AccessToken: call.podToken}, time.Now())
		if err != nil {
			return nil, err
		}
	}
	request.Client = c.Name
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	credentials := &issuerapi.Credentials{}
	if err := p.agent.upstream.askIssuer(ctx, call, request, credentials); err != nil {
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
	if refreshToken == "" {
		return p.mint(p.agent.life, c, g.form)
	}
	token, err := p.mint(p.agent.life, c, g.refreshForm(c, refreshToken))
	if refused(err) && !g.singleUse {
		// The server may have lost its store, and the subject token may still be good.
		if again, errAgain := p.mint(p.agent.life, c, g.form); !refused(errAgain) {
			return again, errAgain
		}
	}
	if err == nil && token.RefreshToken == "" {
		token.RefreshToken = refreshToken
	}
	return token, err
}

// mint gets a token from the server. Each of the two refusals that ask for fresh credentials is followed once.
func (p *pod) mint(ctx context.Context, c client, form url.Values) (*workload.Token, error) {
	var sentNonce, mintedAnew bool
	for {
		token, err := p.requestToken(ctx, c, form)
		refusal, _ := errors.AsType[*oauth.Error](err)
		switch {
		case refusal == nil:
			return token, err
		case refusal.Code == oauth.UseDPoPNonce && sentNonce:
			return nil, unusable("the authorization server refuses the DPoP nonce that it has just given")
		case refusal.Code == oauth.UseDPoPNonce:
			sentNonce = true
		case !strings.Contains(refusal.Description, tooEarly):
			return nil, err
		case mintedAnew: // Dates are in whole seconds, and clocks differ: it passes by itself.
			return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "%s", refusal.Description)
		default:
			mintedAnew = true
		}
	}
}

func (p *pod) requestToken(ctx context.Context, c client, parameters url.Values) (*workload.Token, error) {
	server, err := p.agent.upstream.remote(ctx, c.Server)
	if err != nil {
		return nil, err
	}
	form, err := server.form(c, parameters)
	if err != nil {
		return nil, err
	}
	credentials, err := p.credentials(ctx, c, issuerapi.CredentialsRequest{Authenticate: true})
	if err != nil {
		return nil, err
	}
	if server.knowsInstances(form) {
		instance.Attach(form, credentials.Assertion)
	}
	if credentials.ClientAssertion != "" {
		form.Set("client_assertion_type", oauth.AssertionJWTBearer)
		form.Set("client_assertion", credentials.ClientAssertion)
	}
	request := dpop.Request{Method: http.MethodPost, URL: server.metadata.TokenEndpoint}
	if nonce := c.key.nonce.Load(); nonce != nil {
		request.Nonce = *nonce
	}
	proof, err := dpop.Sign(c.key.signer, request, time.Now())
	if err != nil {
		return nil, err
	}
	header := http.Header{"Content-Type": {httpx.FormType}}
	header.Set(dpop.Header, proof)

	token := &workload.Token{}
	answered, err := server.post(ctx, request.URL, header, []byte(form.Encode()), token)
	if nonce := answered.Get(dpop.NonceHeader); nonce != "" && len(nonce) <= maxNonce {
		c.key.nonce.Store(&nonce)
	}
	if err != nil {
		return nil, err
	}
	if err := checkToken(token, form); err != nil {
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
