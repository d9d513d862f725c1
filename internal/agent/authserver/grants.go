package authserver

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// IsJWTGrant reports whether a form redeems a JWT grant.
func IsJWTGrant(form url.Values) bool {
	return GrantType(form) == oauth.GrantJWTBearer || GrantType(form) == oauth.GrantJWTDPoP
}

// preferDPoPGrant has a key-bound ID-JAG redeemed by the grant type jwt-dpop, at a server that offers it (ID-JAG -06,
// section 9.11).
func preferDPoPGrant(metadata *oauth.Metadata, form url.Values) {
	if GrantType(form) != oauth.GrantJWTBearer || !slices.Contains(metadata.GrantTypes, oauth.GrantJWTDPoP) {
		return
	}
	var claims struct {
		Key oauth.Confirmation `json:"cnf"`
	}
	assertion, err := jwt.Parse(form.Get("assertion"))
	if err == nil && assertion.HasType(oauth.TypeIDJAGHeader) && assertion.Claims(&claims) == nil && claims.Key.KeyThumbprint != "" {
		form.Set("grant_type", string(oauth.GrantJWTDPoP))
	}
}

// ErrNoIDJAG means that a subject token cannot go by way of an ID-JAG.
var ErrNoIDJAG = errors.New("no ID-JAG was asked for")

const metadataLacks = "%w, since the metadata of %s lacks %s in %s"

// CheckTakesIDJAG returns ErrNoIDJAG unless a server says that it takes ID-JAGs (ID-JAG -06, section 7).
func (c *Caller) CheckTakesIDJAG(ctx context.Context, server issuerapi.Server) error {
	metadata, err := c.Servers.Server(server).metadata(ctx)
	if err == nil && !slices.Contains(metadata.GrantProfiles, oauth.IDJAGProfile) {
		return fmt.Errorf(metadataLacks, ErrNoIDJAG, server.Issuer, oauth.IDJAGProfile, "authorization_grant_profiles_supported")
	}
	return err
}

// CheckIssuesIDJAG returns ErrNoIDJAG unless a provider says that it issues ID-JAGs (ID-JAG -06, section 7).
func (c *Caller) CheckIssuesIDJAG(ctx context.Context, provider issuerapi.Server) error {
	metadata, err := c.Servers.Server(provider).metadata(ctx)
	if err == nil && !slices.Contains(metadata.ChainingTypes, oauth.TypeIDJAG) {
		return fmt.Errorf(metadataLacks, ErrNoIDJAG, provider.Issuer, oauth.TypeIDJAG, "identity_chaining_requested_token_types_supported")
	}
	return err
}

// Redeem gets another installation's token for a grant of the client's own server. The grant and a proof of its key are
// all that authenticates the pod there.
func (c *Caller) Redeem(ctx context.Context, client identity.Client, cluster issuerapi.Cluster, grant string) (*Token, error) {
	ctx, cancel := context.WithTimeout(ctx, upstream.AttemptTimeout)
	defer cancel()
	server := c.Servers.Server(issuerapi.Server{Issuer: cluster.Issuer, External: &issuerapi.External{CABundle: cluster.CABundle}})
	metadata, err := server.metadata(ctx)
	if err != nil {
		return nil, err
	}
	form := url.Values{
		"grant_type":            {string(oauth.GrantJWTDPoP)},
		"assertion":             {grant},
		"client_assertion_type": {oauth.AssertionClusterGrant},
		"client_assertion":      {grant},
	}
	// The nonce is not kept with the key, where it would displace that of the client's own server.
	proved := dpop.Request{Method: http.MethodPost, URL: metadata.TokenEndpoint}
	for {
		proof, err := dpop.Sign(client.Key.Signer, proved, time.Now())
		if err != nil {
			return nil, err
		}
		request := upstream.Request{URL: proved.URL, Header: http.Header{"Content-Type": {httpx.FormType}}, Body: []byte(form.Encode())}
		request.Header.Set(dpop.Header, proof)
		token := &Token{}
		header, err := server.post(ctx, request, token)
		nonce := usableNonce(header.Get(dpop.NonceHeader))
		switch {
		case err == nil && oauth.IsToken68(token.AccessToken) && strings.EqualFold(token.TokenType, oauth.SchemeDPoP):
			return token, nil
		case err == nil:
			return nil, upstream.Unusable("the answer of %s has no access token that is bound to the pod's key", cluster.Issuer)
		case oauth.AsError(err).Reason == oauth.ReasonTooEarly:
			return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "%s", oauth.AsError(err).Description)
		case oauth.AsError(err).Code != oauth.UseDPoPNonce || proved.Nonce != "" || nonce == "":
			return nil, err
		}
		proved.Nonce = nonce
	}
}
