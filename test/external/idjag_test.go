package external_test

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

const typeIDJAG = "urn:ietf:params:oauth:token-type:id-jag"

// idJAGProvider is a stand-in for a user's provider, which gives the client ID-JAGs for ada's ID token.
func idJAGProvider(t *testing.T, key *jwttest.Key, bind bool) *scripted {
	s := newScripted(t)
	s.metadata["identity_chaining_requested_token_types_supported"] = []string{typeIDJAG}
	s.token = func(w http.ResponseWriter, r *http.Request) {
		form := r.PostForm
		proof, err := dpop.Verify(r.Header.Values(dpop.Header), dpop.Expected{Method: r.Method, URLs: []string{s.URL + r.URL.Path}, Now: time.Now()})
		if err != nil || form.Get("requested_token_type") != typeIDJAG || !strings.HasSuffix(form.Get("subject_token"), "adas") || form.Get("subject_token_type") != string(oauth.TypeIDToken) {
			answering(400, object{"error": "invalid_request"})(w, r)
			return
		}
		claims := object{
			"iss": s.URL, "sub": "ada", "aud": form.Get("audience"), "resource": form.Get("resource"), "scope": cmp.Or(form.Get("scope"), "book"),
			"client_id": "booking", "jti": jwt.NewID(), "iat": time.Now().Unix(), "exp": time.Now().Add(5 * time.Minute).Unix(),
		}
		if bind {
			claims["cnf"] = object{"jkt": proof.Thumbprint()}
		}
		grant := key.Sign(object{"typ": oauth.TypeIDJAGHeader}, claims)
		answering(200, object{"access_token": grant, "issued_token_type": typeIDJAG, "token_type": "N_A", "expires_in": 300})(w, r)
	}
	return s
}

func providerManifests(provider *scripted) string {
	return declare("AuthorizationServer", "corp", "issuer: '%s', external: {caBundle: %q}", provider.URL, caOfWeb(provider.Server)) + "\n---\n" +
		declare("OAuthClient", "shop/sso", "authorizationServer: corp, workload: {serviceAccounts: [checkout]}")
}

func TestAPodRedeemsAnIDJAGAtAnExternalServer(t *testing.T) {
	for holder, bind := range map[string]bool{"sso": true, "booking": false} {
		t.Run(holder, func(t *testing.T) {
			t.Parallel()
			key := jwttest.NewKey(t, jwt.ES256)
			keys := publishing(t, key.Set())
			provider := idJAGProvider(t, key, bind)
			domain := declare("InstanceIssuer", "default", "trustDomain: partner.example")
			theirs := devtest.Start(t, domain)
			partner := theirs.Report().AuthorizationServer
			ours := devtest.Start(t, pod, partnerAt(t, partner, caOf(t, theirs)), providerManifests(provider))
			client := ours.Report().Clients["shop/booking"]
			theirs.Replace(domain,
				declare("AuthorizationServer", "default", `resourceOwners: [{namespace: trips, prefixes: ['%s']}],
  foreignClients: {metadataDocuments: [{prefix: '%s', profiles: [service], allowPrivateAddresses: true, caBundle: %q}]},
  trustedIssuers: [{name: corp, issuer: '%s', keys: {jwksURI: '%s', caBundle: %q}, subjectProfile: user,
    presenters: [{clientID: '%[7]s'}], audiences: [{value: booking, clients: [{clientID: '%[7]s'}]}]}]`,
					api, ours.Report().IdentityURL, caOf(t, ours), provider.URL, keys.URL, caOfWeb(keys), client),
				declare("ProtectedResource", "trips/api", "resource: '%s', scopes: [book], access: [{clients: [{clientID: '%s'}], as: [Delegate]}]", api, client))
			claims := usable(t, shell(t, ours, "", example(t, idJAGShell, partnerURL, partner), "ID_TOKEN=adas"))
			has(t, claims, object{"iss": partner, "sub": "corp:ada", "cnf": object{"jkt": as(t, ours, holder).KeyThumbprint}})

			// An app with no OAuth code only passes the ID token to its proxy, which asks as the Transport does here.
			idToken := func(audience string) string {
				signed := key.Sign(object{"typ": "JWT"}, object{"iss": provider.URL, "sub": "ada", "aud": audience, "exp": time.Now().Add(time.Hour).Unix()})
				return signed[:strings.LastIndex(signed, ".")+1] + "adas"
			}
			request := workload.HeadersRequest{Method: http.MethodGet, URL: api + "/trips/7"}
			request.TokenRequest = workload.TokenRequest{Client: "booking", SubjectToken: idToken(as(t, ours, "sso").ClientID)}
			headers := must(ours.Pod(podName).Headers(t.Context(), request))(t)
			claims = usable(t, object{"Authorization": headers.Authorization, "DPoP": headers.DPoP})
			has(t, claims, object{"iss": partner, "sub": "corp:ada", "aud": api, "cnf": object{"jkt": as(t, ours, "booking").KeyThumbprint}})

			// Neither a cached token nor another client's ID token takes the node agent to the provider.
			_, before := provider.seen()
			must(ours.Pod(podName).Headers(t.Context(), request))(t)
			request.SubjectToken = idToken("another")
			if _, err := ours.Pod(podName).Headers(t.Context(), request); err == nil {
				t.Error("another client's ID token gave a token")
			}
			if _, forms := provider.seen(); len(forms) != len(before) {
				t.Errorf("the provider was asked %d more times", len(forms)-len(before))
			}
		})
	}
}

func TestARefusalSaysWhichServerOffersNoIDJAG(t *testing.T) {
	key := jwttest.NewKey(t, jwt.ES256)
	for _, member := range []string{"authorization_grant_profiles_supported", "identity_chaining_requested_token_types_supported"} {
		t.Run(member, func(t *testing.T) {
			t.Parallel()
			provider, partner := idJAGProvider(t, key, false), newScripted(t)
			partner.metadata["grant_types_supported"] = []oauth.GrantType{oauth.GrantJWTBearer}
			partner.metadata["authorization_grant_profiles_supported"] = []string{oauth.IDJAGProfile}
			delete(partner.metadata, member)
			delete(provider.metadata, member)
			env := devtest.Start(t, append(partner.manifests("", ""), providerManifests(provider))...)
			idToken := key.Sign(object{"typ": "JWT"}, object{"iss": provider.URL, "sub": "ada", "aud": as(t, env, "sso").ClientID, "exp": time.Now().Add(time.Hour).Unix()})
			_, err := env.Pod(podName).Token(t.Context(), workload.TokenRequest{Client: "booking", Resource: []string{api}, SubjectToken: idToken})
			wantRefusal(t, err, 400, "unsupported_grant_type", "id-jag in "+member)
		})
	}
}

func TestARefusalSaysWhyASubjectTokenGetsNoIDJAG(t *testing.T) {
	t.Parallel()
	key := jwttest.NewKey(t, jwt.ES256)
	provider, partner := idJAGProvider(t, key, false), newScripted(t)
	partner.metadata["grant_types_supported"] = []oauth.GrantType{oauth.GrantJWTBearer}
	partner.metadata["authorization_grant_profiles_supported"] = []string{oauth.IDJAGProfile}
	env := devtest.Start(t, append(partner.manifests("", ""), providerManifests(provider))...)
	sso := as(t, env, "sso").ClientID
	idToken := func(issuer, audience string) string {
		return key.Sign(object{"typ": "JWT"}, object{"iss": issuer, "sub": "ada", "aud": audience, "exp": time.Now().Add(time.Hour).Unix()})
	}
	for why, request := range map[string]workload.TokenRequest{
		"the subject token's aud is not the ID of any of the pod's clients at " + provider.URL + ": " + sso: {SubjectToken: idToken(provider.URL, "another")},
		"the pod has no client at an external server with the subject token's iss, https://login.example":   {SubjectToken: idToken("https://login.example", sso)},
		"the subject token is no ID token": {SubjectToken: "opaque"},
		"the request has audience":         {SubjectToken: idToken(provider.URL, sso), Audience: []string{"trips"}},
	} {
		request.Client = "booking"
		_, err := env.Pod(podName).Token(t.Context(), request)
		wantRefusal(t, err, 400, "unsupported_grant_type", "no ID-JAG was asked for, since "+why)
	}
}

// The way by ID-JAG needs two clients. A proxy that names neither must not take the API for an undeclared host, which
// would get the user's ID token in a tunnel.
func TestAnExternalAPIIsDeclaredToAProxyThatNamesNoClient(t *testing.T) {
	t.Parallel()
	provider, partner := newScripted(t), newScripted(t)
	socket := devtest.Start(t, pod, partnerAt(t, partner.URL, caOfWeb(partner.Server)), providerManifests(provider)).Pod(podName)
	if found := must(socket.LocateOrigin(t.Context(), workload.LocateRequest{URL: api}))(t); found.Origin != api {
		t.Errorf("the origin is %q", found.Origin)
	}
	if found := must(socket.Locate(t.Context(), workload.LocateRequest{URL: api + "/trips/7"}))(t); found.Resource != api {
		t.Errorf("got %+v", found)
	}
}

func TestOnlyABoundIDJAGIsRedeemedByJWTDPoP(t *testing.T) {
	t.Parallel()
	key := jwttest.NewKey(t, jwt.ES256)
	partner := newScripted(t)
	partner.metadata["grant_types_supported"] = []oauth.GrantType{oauth.GrantJWTBearer, oauth.GrantJWTDPoP}
	env := devtest.Start(t, partner.manifests("", "")...)
	for n, cnf := range []object{{"cnf": object{"jkt": as(t, env, "booking").KeyThumbprint}}, {"sub": "ada"}} {
		shell(t, env, "", fmt.Sprintf("socket token -d grant_type=%s -d assertion=%s", oauth.GrantJWTBearer, key.Sign(object{"typ": oauth.TypeIDJAGHeader}, cnf)))
		_, forms := partner.seen()
		if got, want := forms[n].Get("grant_type"), []oauth.GrantType{oauth.GrantJWTDPoP, oauth.GrantJWTBearer}[n]; got != string(want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
