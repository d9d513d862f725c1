package authserver

import (
	"context"
	"encoding/json"
	"maps"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// Caller makes one pod's requests to the servers of its clients, and authenticates them with what Prover makes.
type Caller struct {
	Servers *Directory
	Prover  *identity.Prover

	// assertions are for introspection, and are bound to keys. rebindAssertions are bound to certificates.
	assertions, rebindAssertions sharedAssertions
	connections                  mutualConnections
}

// Server returns the server of a client.
func (c *Caller) Server(client issuerapi.Client) Server { return c.Servers.Server(client.Server) }

func (c *Caller) newCall(ctx context.Context, client identity.Client) (*call, error) {
	server := c.Server(client.Client)
	metadata, err := server.metadata(ctx)
	return &call{prover: c.Prover, client: client, server: server, metadata: metadata}, err
}

// Token is the answer of a token endpoint.
type Token struct {
	workload.Token
	// RefreshExpiresIn is the seconds that the refresh token has left, if the server says.
	RefreshExpiresIn json.RawMessage `json:"refresh_token_expires_in"`
	// Listing is the revlist.Token of an opaque access token. Other servers leave it out, and so does release 0.1.0.
	Listing json.RawMessage `json:"lanyard_listing"`
}

// RefreshLife returns the time that the refresh token has left, or zero if that is not known.
func (t *Token) RefreshLife() time.Duration {
	seconds, err := strconv.ParseUint(string(t.RefreshExpiresIn), 10, 31)
	if err != nil {
		return 0
	}
	return time.Duration(seconds) * time.Second
}

// Token gets a token. It refuses an access token that would work without the pod's key (RFC 9449, section 5).
func (c *Caller) Token(ctx context.Context, client identity.Client, form url.Values) (*Token, error) {
	call, err := c.newCall(ctx, client)
	if err != nil {
		return nil, err
	}
	call.agent = form.Get(AgentParameter)
	token := &Token{}
	if err := call.send(ctx, call.metadata.TokenEndpoint, form, token); err != nil {
		return nil, err
	}
	switch {
	case !oauth.IsToken68(token.AccessToken):
		return nil, upstream.Unusable("the authorization server's answer has no well-formed access_token")
	case strings.EqualFold(token.TokenType, oauth.SchemeDPoP):
		token.TokenType = oauth.SchemeDPoP
	case token.TokenType != oauth.SchemeNone || !isNoAccessToken(&token.Token, form):
		return nil, upstream.Unusable(
			"the authorization server issued a token of type %.20s, which is not bound to the pod's key; it must use DPoP for this client", token.TokenType)
	}
	return token, nil
}

// isNoAccessToken reports whether a token was both asked for and issued as something that no API takes. An opaque
// hand-off has the issued_token_type of an access token, since that is how it is presented in an exchange.
func isNoAccessToken(token *workload.Token, form url.Values) bool {
	return form.Has("may_act") || (AsksForJWT(form) && token.IssuedTokenType != string(oauth.TypeAccessToken))
}

// AsksForJWT reports whether a token request is for a hand-off, or for another JWT that is no access token.
func AsksForJWT(form url.Values) bool {
	requested := oauth.TokenType(form.Get("requested_token_type"))
	return form.Has("may_act") || (requested != "" && requested != oauth.TypeAccessToken)
}

// Refresh gets a token for all that a refresh token was granted. The original form is the request that it came from.
func (c *Caller) Refresh(ctx context.Context, client identity.Client, refreshToken string, original url.Values) (*Token, error) {
	form := url.Values{"grant_type": {string(oauth.GrantRefreshToken)}, "refresh_token": {refreshToken}}
	for _, name := range append(c.Server(client.Client).refreshParameters(), AgentParameter) {
		if original.Has(name) {
			form[name] = original[name]
		}
	}
	return c.Token(ctx, client, form)
}

// Introspect asks about an access token (RFC 7662, section 2.1), and returns the answer's JSON.
func (c *Caller) Introspect(ctx context.Context, client identity.Client, token string) ([]byte, error) {
	call, err := c.newCall(ctx, client)
	if err != nil {
		return nil, err
	}
	endpoint := call.metadata.IntrospectionEndpoint
	if endpoint == "" {
		return nil, upstream.Unusable("the metadata of %s has no introspection_endpoint", client.Server.Issuer)
	}
	if client.Server.External == nil {
		call.assertions = &c.assertions
	}
	var answer json.RawMessage
	err = call.send(ctx, endpoint, url.Values{"token": {token}, "token_type_hint": {"access_token"}}, &answer)
	return answer, err
}

// AuthorizationURL returns the URL that begins the code flow. If bind is set, only the client's key redeems the code.
func (c *Caller) AuthorizationURL(ctx context.Context, client identity.Client, request url.Values, bind bool) (string, error) {
	call, err := c.newCall(ctx, client)
	if err != nil {
		return "", err
	}
	address, err := url.Parse(call.metadata.AuthorizationEndpoint)
	if err != nil || address.Scheme != "https" {
		return "", oauth.Errorf(oauth.UnsupportedGrantType, "the metadata of %s has no https authorization_endpoint", client.Server.Issuer)
	}
	if bind {
		request.Set("dpop_jkt", client.Key.Thumbprint()) // RFC 9449, section 10
	}
	// The proof that goes with a push binds the code (RFC 9449, section 10.1), so only a bound request is pushed.
	if bind && call.metadata.PushEndpoint != "" {
		var pushed authcode.Pushed
		if err := call.send(ctx, call.metadata.PushEndpoint, request, &pushed); err != nil {
			return "", err
		}
		if pushed.RequestURI == "" {
			return "", upstream.Unusable("the authorization server's answer has no request_uri")
		}
		request = url.Values{"client_id": {client.ClientID}, "request_uri": {pushed.RequestURI}}
	} else if request, err = call.form(request); err != nil {
		return "", err
	}
	if err := call.server.checkAuthorizationQuery(request); err != nil {
		return "", err
	}
	query := address.Query() // RFC 6749, section 3.1
	maps.Copy(query, request)
	address.RawQuery = query.Encode()
	return address.String(), nil
}
