//go:build e2e

package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
	corev1 "k8s.io/api/core/v1"
)

// The thief has every right that the others have, so only the keys and the audiences stand in its way.
const chainPolicy = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: $NS}
spec:
  accessTokenLifetime: 30m
  trustedIssuers:
    - name: corp
      issuer: https://login.example
      keys: {jwks: %q}
      subjectProfile: user
      audiences: [{value: trips, clients: [{namespace: $NS, name: planner}]}]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: tools}
spec:
  authorizationServer: $NS
  resource: http://tools.$NS.svc
  servedBy: [tools]
  scopes: [tools.call]
  downstream: [{resource: $NS/orders, scopes: [orders.read]}]
  access: [{clients: [{name: planner}, {name: worker}, {name: thief}], as: [Delegate], renewableFor: 1h}]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders}
spec:
  authorizationServer: $NS
  resource: http://orders.$NS.svc
  servedBy: [orders]
  scopes: [orders.read, orders.write]
  access: [{clients: [{name: tools}, {name: thief}], as: [Delegate], when: "'user' in subject.profiles"}]`

func newKey(t *testing.T) *ecdsa.PrivateKey {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func sign(t *testing.T, key *ecdsa.PrivateKey, options *jose.SignerOptions, claims map[string]any) string {
	t.Helper()
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, options)
	if err != nil {
		t.Fatal(err)
	}
	compact, err := jwt.Signed(signer).Claims(claims).Serialize()
	if err != nil {
		t.Fatal(err)
	}
	return compact
}

type tokenResponse struct {
	AccessToken string `json:"access_token"`
	Type        string `json:"token_type"`
}

func exchange(subjectToken, resource string, mayAct ...string) request {
	return postForm(socket+"/v1/token", url.Values{"subject_token": {subjectToken}, "resource": {resource}, "may_act": mayAct})
}

// present calls an API with a token, and a proof by the pod's own key.
func (p pod) present(t *testing.T, token, target string) response {
	t.Helper()
	form := url.Values{"method": {"GET"}, "url": {target}, "access_token": {token}}
	proof := result[struct{ Proof string }](t, p.call(t, postForm(socket+"/v1/proof", form))).Proof
	return p.call(t, get(target).with("Authorization", "DPoP "+token).with("DPoP", proof))
}

// serveAPI runs the probe as an API behind a Service. With a next URL it calls that for each caller.
func (ns namespace) serveAPI(t *testing.T, name, next string) pod {
	t.Helper()
	p := ns.run(t, name, name, func(spec *corev1.PodSpec) { spec.Containers[0].Args = []string{"serve", next} })
	ns.kubectl(t, "label", "pod", name, "app="+name)
	ns.kubectl(t, "expose", "pod", name, "--port", "80", "--target-port", "8080")
	return p
}

func idle(spec *corev1.PodSpec) { spec.Containers[0].Args = []string{"wait"} }

func challenged(word string) func(response) error {
	return func(r response) error {
		if challenge := r.header.Get("WWW-Authenticate"); r.status != http.StatusUnauthorized || !strings.Contains(challenge, word) {
			return fmt.Errorf("got %d %s %s, want 401 with %q", r.status, challenge, r.body, word)
		}
		return nil
	}
}

// checkDelegated checks that a token is the user's, names just these actors, and is bound to the first one's key.
func checkDelegated(t *testing.T, compact, server, resource string, actors ...pod) (key string) {
	t.Helper()
	holder := actors[0]
	metadata := result[struct {
		JWKSURI string `json:"jwks_uri"`
	}](t, holder.call(t, get(server+"/.well-known/oauth-authorization-server")))
	c := holder.verify(t, compact, "at+jwt", metadata.JWKSURI, jwt.Expected{Issuer: server, Subject: "corp:ada", AnyAudience: jwt.Audience{resource}})
	if key = holder.provenKey(t, resource, compact); key != c.Confirmation.JKT {
		t.Errorf("the token is bound to %q, but %s signs with %s", c.Confirmation.JKT, holder.Name, key)
	}
	var got, want []string
	for a := payload[link](t, compact).Act; a != nil; a = a.Act {
		got = append(got, a.Sub)
	}
	for _, p := range actors {
		want = append(want, p.subject())
	}
	if !slices.Equal(got, want) {
		t.Errorf("the actors are\n%v, want\n%v", got, want)
	}
	return key
}

// link is a token's claims, or one of its act nodes.
type link struct {
	Sub string
	Act *link
	Cnf map[string]string
}

func payload[T any](t *testing.T, compact string) T {
	t.Helper()
	token, err := jose.ParseSignedCompact(compact, algorithms)
	if err != nil {
		t.Fatal(err)
	}
	return decode[T](t, string(token.UnsafePayloadWithoutVerification()))
}

func TestUserReachesAnAPIThroughThreeActors(t *testing.T) {
	t.Parallel()
	ns, provider := newNamespace(t), newKey(t)
	server, toolsURL := "https://lanyard-server-"+string(ns)+"."+system+".svc", "http://tools."+string(ns)+".svc"
	t.Cleanup(func() { kubectl(t, "", "delete", "authorizationserver", string(ns), "--ignore-not-found") })
	documents := []string{
		fmt.Sprintf(chainPolicy, encode(t, jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: provider.Public(), KeyID: "corp"}}})),
		serviceAccount("worker"),
	}
	for _, name := range []string{"planner", "worker", "tools", "orders", "thief"} {
		documents = append(documents, fmt.Sprintf(`
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: %[1]s}
spec: {authorizationServer: $NS, grantTypes: [token_exchange, refresh_token], workload: {serviceAccounts: [%[1]s]}}`, name))
	}
	ns.apply(t, documents...)
	orders, tools := ns.serveAPI(t, "orders", ""), ns.serveAPI(t, "tools", ns.orders())
	planner, thief := ns.run(t, "planner", "planner", idle), ns.run(t, "thief", "thief", idle)
	ns.waitReady(t, "authorizationserver/"+string(ns))
	for _, api := range []string{toolsURL, ns.orders()} {
		tools.callUntil(t, get(api), challenged("DPoP"))
	}

	idToken := sign(t, provider, new(jose.SignerOptions).WithType("JWT").WithHeader("kid", "corp"), map[string]any{
		"iss": "https://login.example", "sub": "ada", "aud": "trips", "nonce": rand.Text(), "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
	})
	plannersToken := result[tokenResponse](t, planner.callUntil(t, exchange(idToken, toolsURL), succeeded)).AccessToken
	plannersKey := checkDelegated(t, plannersToken, server, toolsURL, planner)
	handOff := result[tokenResponse](t, planner.call(t, exchange(idToken, toolsURL, string(ns)+"/worker"))).AccessToken
	ended := tools.watch(t, "active", plannersToken)
	planner.delete(t)
	ended(t)
	// Before its one use, so that the refusal is not for a replay.
	thief.call(t, exchange(handOff, toolsURL)).must(t, refused("actor_unauthorized", "may_act"))

	spec := ns.probeSpec("worker")
	idle(&spec)
	spec.RestartPolicy = corev1.RestartPolicyNever
	ns.apply(t, "{apiVersion: batch/v1, kind: Job, metadata: {name: worker}, spec: {template: {spec: "+encode(t, spec)+"}}}")
	worker := ns.pods(t, 1, "--selector", "job-name=worker")[0]
	workersToken := result[tokenResponse](t, worker.call(t, exchange(handOff, toolsURL))).AccessToken
	var reached response
	eventually(t, "the worker's node routes to the Service", func() error {
		if reached = worker.present(t, workersToken, toolsURL); reached.status == 0 {
			return succeeded(reached)
		}
		return nil
	})
	seen := result[[]string](t, reached)
	if len(seen) != 2 {
		t.Fatalf("%d APIs were reached", len(seen))
	}
	toolsToken := seen[1]
	keys := []string{
		checkDelegated(t, toolsToken, server, ns.orders(), tools, worker, planner),
		checkDelegated(t, seen[0], server, toolsURL, worker, planner),
		plannersKey,
	}
	if len(slices.Compact(slices.Sorted(slices.Values(keys)))) != len(keys) {
		t.Errorf("the hops share a key: %v", keys)
	}
	if scope := payload[claims](t, toolsToken).Scope; scope != "orders.read" {
		t.Errorf("the last token's scope is %q", scope)
	}

	t.Run("stolen", func(t *testing.T) {
		for api, token := range map[string]string{toolsURL: workersToken, ns.orders(): toolsToken} {
			thief.callUntil(t, get(api).with("Authorization", "Bearer "+token), challenged("invalid_token"))
			thief.present(t, token, api).must(t, challenged("key"))
			thief.call(t, exchange(token, ns.orders())).must(t, refused("invalid_request", "may not present"))
		}
		thief.call(t, exchange(idToken, toolsURL)).must(t, refused("invalid_request", "may not present"))
		// Another pod of the very same client is no better off.
		twin := ns.run(t, "twin", "worker", idle)
		twin.callUntil(t, get(toolsURL), challenged("DPoP"))
		twin.present(t, workersToken, toolsURL).must(t, challenged("key"))
		twin.call(t, exchange(workersToken, toolsURL)).must(t, refused("invalid_request", "may not present"))
		twin.call(t, exchange(handOff, toolsURL)).must(t, refused("invalid_request", "subject_token", "used"))
	})

	t.Run("revoking the deleted planner ends the chain", func(t *testing.T) {
		first, last := tools.watch(t, "active", workersToken), orders.watch(t, "active", toolsToken)
		ns.apply(t, revocation("subject: "+planner.subject()))
		first(t)
		last(t)
	})
}
