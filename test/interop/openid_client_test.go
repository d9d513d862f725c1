//go:build interop

package interop

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/test/interop/node"
)

const openIDClientServer = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  trustedIssuers:
    - {name: corp, issuer: "https://login.example", keys: {jwks: %q}, subjectProfile: user, audiences: [{value: app, clients: [{namespace: shop}]}]}
  foreignClients: {registration: {secretRef: {name: registration}}}
---
apiVersion: v1
kind: Secret
metadata: {name: registration, namespace: lanyard-system}
stringData: {initialAccessToken: %q}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: signer, namespace: shop}
spec: {authMethod: private_key_jwt, keys: {jwks: %q}}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: basic, namespace: shop}
spec: {authMethod: client_secret_basic, secretHash: %q}`

const openIDClientResource = `
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: %[1]s, namespace: shop}
spec:
  resource: http://%[1]s.shop.svc
  tokenFormat: %[2]s
  servedBy: [signer, basic]
  scopes: [read]
  access: [{clients: [{namespace: shop}, {clientID: "lanyard-client-*"}], as: [Self, Impersonate], requireInstance: false}]`

func TestOpenIDClientGetsIntrospectsAndRevokes(t *testing.T) {
	t.Parallel()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	key := &jose.JSONWebKey{Key: private, KeyID: "one", Algorithm: "ES256"}
	provider, secret, initial := jwttest.NewKey(t, jwt.ES256), oauth.NewSecret(), oauth.NewSecret()
	server := fmt.Sprintf(openIDClientServer, jwttest.JSON(t, provider.Set()), initial,
		jwttest.JSON(t, jose.JSONWebKeySet{Keys: []jose.JSONWebKey{key.Public()}}), oauth.HashSecret(secret))
	env := devtest.Start(t, server, fmt.Sprintf(openIDClientResource, "jwt", "JWT"), fmt.Sprintf(openIDClientResource, "opaque", "Opaque"))
	info := env.Report().Info

	type client struct {
		ID     string           `json:"id,omitempty"`
		Secret string           `json:"secret,omitempty"`
		Key    *jose.JSONWebKey `json:"key,omitempty"`
	}
	type claims struct {
		Active     bool
		Sub, Scope string
		ClientID   string `json:"client_id"`
		Cnf        struct{ JKT string }
	}
	registered := node.Run[[2]client](t, node.Script{File: "openid-client.mjs", CA: info.CA, Input: jwttest.Object{
		"issuer": info.AuthorizationServer, "initialAccessToken": initial, "register": []client{{Key: key}, {}},
	}})

	signer, basic := client{ID: info.Clients["shop/signer"], Key: key}, client{ID: info.Clients["shop/basic"], Secret: secret}
	for name, c := range map[string]struct {
		client, api client
		user        string
	}{
		"private_key_jwt":                     {client: signer, api: basic},
		"client_secret_basic":                 {client: basic, api: signer},
		"exchange by private_key_jwt":         {client: signer, api: basic, user: "corp:ada"},
		"exchange by client_secret_basic":     {client: basic, api: signer, user: "corp:ada"},
		"registered with private_key_jwt":     {client: registered[0], api: basic},
		"registered with client_secret_basic": {client: registered[1], api: signer},
	} {
		for _, format := range []string{"jwt", "opaque"} {
			t.Run(name+"/"+format, func(t *testing.T) {
				t.Parallel()
				input := jwttest.Object{
					"issuer": info.AuthorizationServer, "client": c.client, "api": c.api,
					"resource": "http://" + format + ".shop.svc", "grant": oauth.GrantClientCredentials,
				}
				if c.user != "" {
					input["grant"], input["parameters"] = oauth.GrantTokenExchange, jwttest.Object{
						"subject_token_type": oauth.TypeIDToken,
						"subject_token": provider.Sign(jwttest.Object{"typ": "JWT"}, jwttest.Object{
							"iss": "https://login.example", "sub": strings.TrimPrefix(c.user, "corp:"), "aud": "app",
							"iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
						}),
					}
				}
				seen := node.Run[struct {
					Key, TokenType  string
					IssuedTokenType oauth.TokenType
					Before, After   claims
					Claims          *claims // as jose verified them, if the token is a JWT
				}](t, node.Script{File: "openid-client.mjs", Input: input, CA: info.CA})

				if seen.TokenType != "dpop" || (seen.IssuedTokenType == oauth.TypeAccessToken) != (c.user != "") {
					t.Errorf("token_type is %q and issued_token_type %q", seen.TokenType, seen.IssuedTokenType)
				}
				want := claims{Active: true, Sub: cmp.Or(c.user, c.client.ID), Scope: "read", ClientID: c.client.ID}
				want.Cnf.JKT = seen.Key
				if seen.Before != want || seen.After != (claims{}) {
					t.Errorf("introspection gave %+v and then %+v, want %+v and then inactive", seen.Before, seen.After, want)
				}
				want.Active = false
				if (seen.Claims != nil) != (format == "jwt") || (seen.Claims != nil && *seen.Claims != want) {
					t.Errorf("the token's own claims are %+v", seen.Claims)
				}
			})
		}
	}
}
