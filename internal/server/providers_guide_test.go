package server_test

import (
	"errors"
	"maps"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/grant"
	"github.com/lanyard-oauth/lanyard/internal/server/trusted"
)

// providerShape is what a provider of docs/guides/providers.md issues. Its URLs are written as the page has them.
type providerShape struct {
	// issuers have metadata, and keys is where their keys are.
	issuers []string
	keys    string
	// subject is what Lanyard should call the user, and login the claims of the ID token at a sign-in.
	subject string
	login   object
	tokens  []shapedToken
}

// shapedToken is one of a provider's tokens, with the claims that it should lead to or the cause of its refusal.
type shapedToken struct {
	kind           string
	header, claims object
	want           object
	cause          error
}

func providerShapes() map[string]providerShape {
	const entraV1 = "https://sts.windows.net/TENANT_ID/"
	var (
		reads       = object{"scope": "orders.read", "sub_profile": "user"}
		unlimited   = object{"scope": "orders.read orders.write", "sub_profile": "user"}
		application = func(subject string) object { return object{"sub": subject, "sub_profile": nil} }
		untyped     = object{"typ": nil}
		rfc9068     = object{"typ": "at+jwt"}

		entra    = object{"sub": "pairwise", "oid": "u1", "tid": "TENANT_ID", "ver": "2.0", "aud": "APP_ID", "uti": "x", "roles": []string{"Buyer"}}
		okta     = object{"ver": 1, "sub": "00u1", "uid": "00u1", "cid": "0oa1", "aud": "api://default", "scp": []string{"openid", "orders.read"}}
		auth0    = object{"sub": "auth0|1", "aud": []string{"API_IDENTIFIER", "https://TENANT.auth0.com/userinfo"}, "scope": "openid read:orders"}
		google   = object{"sub": "1076", "aud": "APP_ID", "azp": "APP_ID", "hd": "DOMAIN", "email": "ada@example.com", "email_verified": true, "at_hash": "h"}
		keycloak = object{"sub": "f1", "typ": "Bearer", "azp": "web", "aud": []string{"MAPPED_AUDIENCE", "account"}, "scope": "openid profile orders.read"}
		cognito  = object{"sub": "c1", "client_id": "APP_ID", "token_use": "access", "scope": "openid orders/read", "cognito:groups": []string{"staff"}}
		dex      = object{"sub": "CgNhZGESBGxkYXA", "aud": "APP_ID", "at_hash": "h", "email": "ada@example.com", "groups": []string{"staff"}}
		github   = object{"sub": "repo:acme/shop:ref:refs/heads/main", "aud": "AUDIENCE", "repository": "acme/shop", "repository_owner_id": "OWNER_ID", "ref": "refs/heads/main", "actor": "ada"}
	)
	return map[string]providerShape{
		"Entra ID": {
			issuers: []string{"https://login.microsoftonline.com/TENANT_ID/v2.0", entraV1}, keys: "https://login.microsoftonline.com/TENANT_ID/discovery/v2.0/keys",
			subject: "entra:u1", login: entra.With(object{"roles": nil}),
			tokens: []shapedToken{
				{kind: typeID, claims: entra, want: unlimited},
				{kind: typeAccess, claims: entra.With(object{"azp": "web", "azpacr": "1", "scp": "access_as_user"}), want: reads},
				{kind: typeAccess, claims: entra.With(object{"iss": entraV1, "ver": "1.0", "aud": "api://APP_ID", "appid": "web", "scp": "access_as_user"}), want: reads},
				{kind: typeID, claims: entra.With(object{"sub": "u1", "azp": "daemon", "azpacr": "1"}), cause: trusted.ErrUnscoped},
			},
		},
		"Okta": {
			issuers: []string{"https://ORG.okta.com/oauth2/default"}, keys: "https://ORG.okta.com/oauth2/default/v1/keys",
			subject: "okta:00u1", login: object{"ver": 1, "sub": "00u1", "idp": "00o1", "amr": []string{"pwd"}, "at_hash": "h"},
			tokens: []shapedToken{
				{kind: typeAccess, header: untyped, claims: okta, want: reads},
				{kind: typeAccess, header: untyped, claims: okta.With(object{"sub": "0oa1", "uid": nil}), want: application("okta:0oa1")},
				{kind: typeAccess, header: untyped, claims: okta.With(object{"sub": "ada@example.com"}), cause: resolve.ErrIssuerWhen},
			},
		},
		"Auth0": {
			issuers: []string{"https://TENANT.auth0.com/"}, keys: "https://TENANT.auth0.com/.well-known/jwks.json",
			subject: "auth0:auth0|1", login: object{"sub": "auth0|1", "nickname": "ada"},
			tokens: []shapedToken{
				{kind: typeAccess, claims: auth0.With(object{"azp": "web", "jti": nil}), want: reads},
				{kind: typeAccess, header: rfc9068, claims: auth0.With(object{"client_id": "web"}), want: reads},
				{kind: typeAccess, claims: auth0.With(object{"sub": "m2m@clients", "azp": "m2m", "gty": "client-credentials"}), want: application("auth0:m2m@clients")},
				{kind: typeAccess, header: rfc9068, claims: auth0.With(object{"sub": "m2m@clients", "client_id": "m2m"}), want: application("auth0:m2m@clients")},
			},
		},
		"Google": {
			issuers: []string{"https://accounts.google.com"}, keys: "https://www.googleapis.com/oauth2/v3/certs",
			subject: "google:1076", login: google.With(object{"azp": "LOGIN_ID"}),
			tokens: []shapedToken{
				{kind: typeID, claims: google, want: unlimited},
				{kind: typeID, claims: google.With(object{"iss": "accounts.google.com"}), want: unlimited},
				{kind: typeID, claims: google.With(object{"hd": nil}), cause: resolve.ErrIssuerWhen},
				{kind: typeID, claims: google.With(object{"iss": "accounts.google.com", "hd": "other.example"}), cause: resolve.ErrIssuerWhen},
			},
		},
		"Keycloak": {
			issuers: []string{"https://HOST/realms/REALM"}, keys: "https://HOST/realms/REALM/protocol/openid-connect/certs",
			subject: "keycloak:f1", login: object{"sub": "f1", "typ": "ID", "azp": "LOGIN_ID", "at_hash": "h", "preferred_username": "ada"},
			tokens: []shapedToken{
				{kind: typeAccess, claims: keycloak, want: reads},
				{kind: typeAccess, claims: keycloak.With(object{"aud": "account"}), cause: grant.ErrNotEntitled},
				{kind: typeAccess, claims: keycloak.With(object{"client_id": "web"}), cause: resolve.ErrIssuerWhen},
			},
		},
		"Cognito": {
			issuers: []string{"https://cognito-idp.REGION.amazonaws.com/POOL_ID"}, keys: "https://cognito-idp.REGION.amazonaws.com/POOL_ID/.well-known/jwks.json",
			subject: "cognito:c1", login: object{"sub": "c1", "token_use": "id", "cognito:username": "ada"},
			tokens: []shapedToken{
				{kind: typeAccess, header: untyped, claims: cognito, want: reads},
				{kind: typeID, header: untyped, claims: object{"sub": "c1", "aud": "APP_ID", "token_use": "id"}, want: unlimited},
				{kind: typeAccess, header: untyped, claims: cognito.With(object{"sub": "APP_ID"}), want: application("cognito:APP_ID")},
				{kind: typeAccess, header: untyped, claims: cognito.With(object{"client_id": "another"}), cause: jwt.ErrMissingClaim},
			},
		},
		"Dex": {
			issuers: []string{"https://HOST/dex"}, keys: "https://HOST/dex/keys",
			subject: "dex:CgNhZGESBGxkYXA", login: dex,
			tokens: []shapedToken{
				{kind: typeID, header: untyped, claims: dex, want: unlimited},
				{kind: typeID, header: untyped, claims: dex.With(object{"aud": "another"}), cause: grant.ErrNotEntitled},
			},
		},
		"GitHub Actions": {
			issuers: []string{"https://token.actions.githubusercontent.com"}, keys: "https://token.actions.githubusercontent.com/.well-known/jwks",
			subject: "github:repo:acme/shop:ref:refs/heads/main",
			tokens: []shapedToken{
				{kind: typeID, claims: github, want: unlimited.With(object{"sub_profile": "service"})},
				{kind: typeID, claims: github.With(object{"repository_owner_id": "1"}), cause: resolve.ErrIssuerWhen},
				{kind: typeID, claims: github.With(object{"ref": "refs/pull/7/merge"}), cause: resolve.ErrIssuerWhen},
			},
		},
	}
}

// local moves the https URLs in a text to the test's own web server, where each host becomes a path.
func (w *world) local(text string) string { return strings.ReplaceAll(text, "https://", w.web.URL+"/") }

// standIn serves a provider's metadata and keys, and its code flow if it has a login.
func (w *world) standIn(shape providerShape, key *jwttest.Key) {
	path := func(address, rest string) string {
		return strings.TrimSuffix(strings.TrimPrefix(address, "https:/"), "/") + rest
	}
	keys := w.publish(path(shape.keys, ""), key.Set())
	for _, issuer := range shape.issuers {
		metadata := object{"issuer": w.local(issuer), "jwks_uri": keys}
		if shape.login != nil {
			metadata["authorization_endpoint"] = w.web.URL + path(issuer, "/authorize")
			metadata["token_endpoint"] = w.web.URL + path(issuer, "/token")
			metadata["userinfo_endpoint"] = w.publish(path(issuer, "/userinfo"), object{"sub": shape.login["sub"], "email_verified": "true"})
		}
		w.publish(path(issuer, "/.well-known/openid-configuration"), metadata)
		w.pages.Store(path(issuer, "/authorize"), http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			back := url.Values{"code": {r.FormValue("nonce")}, "state": {r.FormValue("state")}}
			http.Redirect(rw, r, r.FormValue("redirect_uri")+"?"+back.Encode(), http.StatusFound)
		}))
		w.pages.Store(path(issuer, "/token"), http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
			client, _, _ := r.BasicAuth()
			token := w.jwt(key, "JWT", w.local(issuer), "", "", time.Hour).set(shape.login).set(object{"aud": client, "nonce": r.FormValue("code")})
			httpx.WriteJSON(rw, http.StatusOK, object{"access_token": "opaque", "token_type": "Bearer", "id_token": token.sign()})
		}))
	}
}

// trustAsInGuide gives the server the trusted issuers of an example, with the stand-in's address and authority.
func (w *world) trustAsInGuide(t *testing.T, example string) {
	t.Helper()
	declared := must(manifest.Parse("provider.yaml", []byte(w.local(example))))(t)[0].Value.(*v1alpha1.AuthorizationServer)
	for i := range declared.Spec.TrustedIssuers {
		declared.Spec.TrustedIssuers[i].CABundle = v1alpha1.PEM(w.webCA())
	}
	w.editServer(func(o *v1alpha1.AuthorizationServer) { o.Spec.TrustedIssuers = declared.Spec.TrustedIssuers })
	if verdict, _ := w.catalog.View().Verdict(refOf(v1alpha1.KindAuthorizationServer, "default")); verdict.Problem != nil {
		t.Fatal(verdict.Problem)
	}
}

// approveAsSignedIn has a call with a token approved by the person whom the provider signs in.
func (o *office) approveAsSignedIn(t *testing.T, token string) {
	t.Helper()
	details := must(approval.Call{Resource: orders, Method: http.MethodDelete, Target: "/"}.Encode())(t)
	ask := func() answer {
		return o.pod("shop/orders").request(approval.Path, "token", token, approval.Parameter, details).send(t).ok()
	}
	b := o.browser()
	b.Send(t, b.Get(t, ask().text("interaction_uri")).Button("Approve"))
	if state := ask().text("state"); state != string(approval.Approved) {
		t.Errorf("the call is %s", state)
	}
}

func TestProvidersGuide(t *testing.T) {
	page := string(must(os.ReadFile("../../docs/guides/providers.md"))(t))
	examples := regexp.MustCompile(`(?m)^- \[(.+?)\]\((.+?)\)`).FindAllStringSubmatch(page, -1)
	shapes := providerShapes()
	if len(examples) != len(shapes) {
		t.Fatalf("the page must link one manifest for each of the %d stand-ins", len(shapes))
	}
	o := &office{world: newWorld(t)}
	key := jwttest.NewKey(t, jwt.RS256)
	for _, example := range examples {
		t.Run(example[1], func(t *testing.T) {
			shape, known := shapes[example[1]]
			if !known {
				t.Fatal("it has no stand-in")
			}
			o.standIn(shape, key)
			o.trustAsInGuide(t, string(must(os.ReadFile("../../docs/guides/"+example[2]))(t)))
			for _, c := range shape.tokens {
				token := o.jwt(key, "JWT", shape.issuers[0], "", "", time.Hour).set(object{"aud": nil}).set(c.claims)
				token.set(object{"iss": o.local(token.claims["iss"].(string))})
				token.header = token.header.With(c.header)
				got := o.gateway().exchange(token.sign(), c.kind, "resource", orders).send(t)
				switch {
				case c.cause == nil:
					want := object{"sub": shape.subject}
					maps.Copy(want, c.want) // A nil in it stands for an absent claim.
					has(t, got.claims(), want)
					if shape.login != nil && c.claims["iss"] != nil { // The token is from the provider's other issuer name.
						o.approveAsSignedIn(t, got.token())
					}
				case errors.Is(c.cause, trusted.ErrUnscoped):
					got.refused("invalid_scope", c.cause)
				default:
					got.refused(badRequest, c.cause)
				}
			}
			if shape.login != nil {
				says(t, o.browser().Get(t, o.issuer()+"/delegations"), shape.subject)
			}
		})
	}
}
