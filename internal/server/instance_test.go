package server_test

import (
	"crypto/x509"
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/authn"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// assertionFaults has the codes of CIA 8.9 for a client that authenticates in another way.
func assertionFaults(w *world) []broken {
	const grant, req = "invalid_grant", "invalid_request"
	return []broken{
		{"issuer not listed", inAssertion(object{"iss": "https://other.test"}), grant, instance.ErrUnknownIssuer},
		{"issuer in another case", func(r *request) { r.assertion.set(object{"iss": strings.ToUpper(r.assertion.claims["iss"].(string))}) }, grant, instance.ErrUnknownIssuer},
		{"no iss", inAssertion(object{"iss": nil}), grant, svid.ErrNoIssuer},
		{"signed by a stranger", func(r *request) { r.assertion.key = w.newKey() }, grant, jwt.ErrUnknownKey},
		{"signed by a stranger under the right kid", func(r *request) {
			r.assertion.header["kid"], r.assertion.key = r.assertion.key.Thumbprint(), w.newKey()
		}, grant, jwt.ErrSignature},
		{"alg none", inAssertionHeader(object{"alg": "none"}), grant, jwt.ErrAlgorithm},
		{"alg HS256", inAssertionHeader(object{"alg": "HS256"}), grant, jwt.ErrAlgorithm},
		{"unknown crit", inAssertionHeader(object{"crit": []string{"x"}, "x": 1}), grant, jwt.ErrCritical},
		{"malformed crit", inAssertionHeader(object{"crit": "x"}), grant, jwt.ErrCritical},
		{"typ of an access token", inAssertionHeader(object{"typ": "at+jwt"}), req, jwt.ErrType},
		{"no typ", inAssertionHeader(object{"typ": nil}), req, jwt.ErrType},
		{"no sub", inAssertion(object{"sub": nil}), grant, jwt.ErrMissingClaim},
		{"no aud", inAssertion(object{"aud": nil}), grant, jwt.ErrMissingClaim},
		{"no exp", inAssertion(object{"exp": nil}), grant, jwt.ErrMissingClaim},
		{"no iat", inAssertion(object{"iat": nil}), grant, jwt.ErrMissingClaim},
		{"no jti", inAssertion(object{"jti": nil}), grant, jwt.ErrMissingClaim},
		{"another server's", inAssertion(object{"aud": "https://other.test"}), grant, jwt.ErrAudience},
		{"expired", inAssertion(object{"exp": w.in(-61 * time.Second)}), grant, jwt.ErrExpired},
		{"not valid yet", inAssertion(object{"nbf": w.in(10 * time.Minute)}), grant, jwt.ErrNotYetValid},
		{"issued in the future", inAssertion(object{"iat": w.in(10 * time.Minute)}), grant, jwt.ErrFuture},
		{"valid for too long", inAssertion(object{"exp": w.in(2 * time.Hour)}), grant, jwt.ErrLifetime},
		{"another client's", inAssertion(object{"client_id": clientID("shop/orders")}), grant, instance.ErrClientID},
		{"client_id in another spelling", func(r *request) {
			r.assertion.set(object{"client_id": strings.Replace(r.form.Get("client_id"), "identity", "IDENTITY", 1)})
		}, grant, instance.ErrClientID},
		{"no client_id", inAssertion(object{"client_id": nil}), grant, instance.ErrNoClientID},
		{"has act", inAssertion(object{"act": object{"iss": "a", "sub": "b"}}), grant, instance.ErrHasActor},
		{"has a null act", inAssertion(object{"act": json.RawMessage("null")}), grant, instance.ErrHasActor},
		{"profile that its issuer may not assert", inAssertion(object{"sub_profile": "client_instance user"}), grant, profile.ErrNotAllowed},
		{"profile of a client", inAssertion(object{"sub_profile": "web_app"}), grant, profile.ErrLocation},
		{"malformed profile", inAssertion(object{"sub_profile": "a/b"}), grant, profile.ErrSyntax},
		{"no cnf", inAssertion(object{"cnf": nil}), req, instance.ErrBinding},
		{"two bindings", func(r *request) {
			r.assertion.set(object{"cnf": object{"jkt": r.proof.key.Thumbprint(), "x5t#S256": "x"}})
		}, req, instance.ErrBinding},
		{"no proof", func(r *request) { r.proof = nil }, req, dpop.ErrMissing},
		{"proof by another key", func(r *request) { r.proveWith(w.newKey()) }, req, instance.ErrPossession},
		{"broken proof", inProof(object{"htm": "GET"}), req, dpop.ErrMethod},
		{"certificate not presented", inAssertion(object{"cnf": object{"x5t#S256": "x"}}), req, instance.ErrPossession},
	}
}

func TestAssertionRefusals(t *testing.T) {
	w := newWorld(t)
	t.Run("client credentials", func(t *testing.T) {
		breakEach(t, func() *request { return w.runner().self("resource", orders) }, assertionFaults(w))
	})
	t.Run("exchange", func(t *testing.T) {
		breakEach(t, func() *request { return w.runner().forAlice() }, assertionFaults(w))
	})
}

func TestAssertionAsCredentialFailsAsInvalidClient(t *testing.T) {
	w := newWorld(t)
	cases := append(assertionFaults(w), []broken{
		{"no assertion", func(r *request) { r.assertion = nil }, "", authn.ErrNoAssertion},
		{"no client_id parameter", param("client_id"), "", authn.ErrNoClient},
		{"unknown client", param("client_id", clientID("shop/nobody")), "", clients.ErrUnknown},
		{"with a client assertion", func(r *request) { r.clientAssertion = w.gateway().self().clientAssertion }, "", authn.ErrWrongMethod},
		{"with a secret", param("client_secret", "x"), "", authn.ErrWrongMethod},
		{"pod of another service account", inAssertion(object{"sub": w.pod("shop/orders").subject}), "", svid.ErrOutside},
		{"pod of another trust domain", inAssertion(object{"sub": strings.Replace(w.pod("shop/checkout").subject, "cluster.local", "mesh.test", 1)}), "", svid.ErrOutside},
		{"trust domain in another case", inAssertion(object{"sub": strings.Replace(w.pod("shop/checkout").subject, "cluster", "Cluster", 1)}), "", svid.ErrID},
	}...)
	for i := range cases {
		cases[i].code = "invalid_client"
	}
	breakEach(t, func() *request { return w.pod("shop/checkout").self("resource", orders) }, cases)
}

func TestAssertionPreconditions(t *testing.T) {
	w := newWorld(t)
	const code = "invalid_request"
	moveTo := func(name string) func(*request) {
		return func(r *request) {
			r.form.Set(name, r.assertion.sign())
			r.assertion = nil
		}
	}
	breakEach(t, func() *request { return w.pod("agents/planner").self("resource", orders) }, []broken{
		{"not a JWT", func(r *request) { r.assertion, r.form["client_instance_assertion"] = nil, []string{"a.b"} }, code, jwt.ErrMalformed},
		{"too large", inAssertion(object{"x": strings.Repeat("x", 33<<10)}), code, jwt.ErrTooLarge},
		{"as actor_token", func(r *request) { moveTo("actor_token")(r); r.form.Set("actor_token_type", typeInstance) }, code, instance.ErrMisplaced},
		{"on a grant that takes none", param("grant_type", "password"), code, instance.ErrMisplaced},
	})
	breakEach(t, func() *request { return w.pod("agents/planner").forAlice() }, []broken{
		{"in its own parameter on an exchange", moveTo("client_instance_assertion"), code, instance.ErrMisplaced},
		{"actor_token with no type", moveTo("actor_token"), code, instance.ErrActorPair},
		{"a type with no actor_token", func(r *request) { r.assertion, r.form["actor_token_type"] = nil, []string{typeInstance} }, code, instance.ErrActorPair},
	})
}

func TestAssertionVariantsAreAccepted(t *testing.T) {
	w := newWorld(t)
	for name, change := range map[string]func(*request){
		"aud is the token endpoint": inAssertion(object{"aud": w.issuer() + "/token"}),
		"aud is a list":             inAssertion(object{"aud": []string{"https://other.test", w.issuer()}}),
		"unknown claim":             inAssertion(object{"x": object{"y": 1}}),
		"no kid":                    inAssertionHeader(object{"kid": nil}),
		"no profile":                inAssertion(object{"sub_profile": nil}),
		"profile in upper case":     inAssertion(object{"sub_profile": "CLIENT_INSTANCE client_instance"}),
		"clock a little ahead":      inAssertion(object{"iat": w.in(30 * time.Second), "nbf": w.in(30 * time.Second)}),
		"unknown parameter":         param("x", "y"),
	} {
		t.Run(name, func(t *testing.T) {
			has(t, w.runner().self("resource", orders).with(change).send(t).claims(), object{"sub_profile": "client_instance", "act": nil})
		})
	}
}

func TestEveryAlgorithmWorksForAssertionsAndProofs(t *testing.T) {
	w := newWorld(t)
	for _, alg := range jwt.Algorithms {
		t.Run(string(alg), func(t *testing.T) {
			runner := w.runner()
			runner.issuerKey, runner.key = jwttest.NewKey(t, alg), jwttest.NewKey(t, alg)
			edit(w, refOf("InstanceIssuer", "fleet"), func(o *v1alpha1.InstanceIssuer) {
				o.Spec.External.Keys.JWKS, o.Spec.External.Algorithms = w.jwks(runner.issuerKey), nil
			})
			has(t, runner.self("resource", orders).send(t).claims(), object{"cnf": runner.cnf()})

			other := v1alpha1.Algorithm(map[bool]string{true: "EdDSA", false: "ES256"}[alg == jwt.ES256])
			edit(w, refOf("InstanceIssuer", "fleet"), func(o *v1alpha1.InstanceIssuer) { o.Spec.External.Algorithms = []v1alpha1.Algorithm{other} })
			runner.self("resource", orders).send(t).refused("invalid_grant", jwt.ErrAlgorithm)
		})
	}
}

func TestClockErrorNamesBothTimes(t *testing.T) {
	w := newWorld(t)
	got := w.runner().self("resource", orders).with(inAssertion(object{"exp": 1000000000})).send(t).refused("invalid_grant", jwt.ErrExpired)
	if text := got.text("error_description"); !strings.Contains(text, "2001-09-09T01:46:40Z") || !strings.Contains(text, "the time here is 20") {
		t.Errorf("description: %s", text)
	}
}

func TestAssertionReplay(t *testing.T) {
	w := newWorld(t)
	runner := w.runner()
	again := func(first *request) *request {
		return runner.self("resource", orders).with(func(r *request) {
			r.assertion, r.form["client_instance_assertion"] = nil, first.form["client_instance_assertion"]
		})
	}
	t.Run("with a fresh proof", func(t *testing.T) {
		first := runner.self("resource", orders)
		first.send(t).ok()
		again(first).send(t).refused("invalid_grant", store.ErrReplay)
	})
	t.Run("within the skew after exp", func(t *testing.T) {
		first := runner.self("resource", orders)
		first.send(t).ok()
		w.advance(2*time.Minute + 30*time.Second)
		again(first).send(t).refused("invalid_grant", store.ErrReplay)
	})
	t.Run("as the client's credential", func(t *testing.T) {
		r := w.pod("shop/checkout").self("resource", orders)
		r.send(t).ok()
		r.send(t).refused("invalid_client", store.ErrReplay)
	})
	t.Run("one jti under two clients", func(t *testing.T) {
		w.pod("shop/checkout").self("resource", orders).with(inAssertion(object{"jti": "one"})).send(t).ok()
		w.pod("agents/planner").self("resource", orders).with(inAssertion(object{"jti": "one"})).send(t).refused("invalid_client", store.ErrReplay)
	})
	t.Run("a failed presentation does not use it up", func(t *testing.T) {
		stolen := runner.self("resource", orders).with(func(r *request) { r.proveWith(w.newKey()) })
		stolen.send(t).refused("invalid_request", instance.ErrPossession)
		again(stolen).send(t).ok()
	})
	for name, lose := range map[string]bool{"after a restart": false, "after the store was lost": true} {
		t.Run(name, func(t *testing.T) {
			r := w.pod("shop/checkout").self("resource", orders)
			r.send(t).ok()
			w.restart(lose)
			r.send(t).refused("invalid_client", store.ErrTooOld)
			w.pod("shop/checkout").self("resource", orders).send(t).ok()
		})
	}
}

func TestConcurrentReplayGivesOneToken(t *testing.T) {
	w := newWorld(t)
	r := w.pod("shop/checkout").self("resource", orders).seal()
	r.header.Set("Content-Type", "application/x-www-form-urlencoded")
	if won := race(t, func() int { return r.send(t).status }); won != 1 {
		t.Errorf("%d requests got a token", won)
	}
}

// race runs attempt many times at once, and returns how many succeeded.
func race(t *testing.T, attempt func() int) (won int) {
	t.Helper()
	statuses := make(chan int)
	const attempts = 16
	for range attempts {
		go func() {
			status := 0
			defer func() { statuses <- status }()
			status = attempt()
		}()
	}
	for range attempts {
		if <-statuses == http.StatusOK {
			won++
		}
	}
	return won
}

func TestAssertionOfAPodThatIsNoLongerAnInstance(t *testing.T) {
	w := newWorld(t)
	pod := w.pod("shop/checkout")
	w.pods.down.Store(true)
	pod.self("resource", orders).send(t).refused("temporarily_unavailable", os.ErrDeadlineExceeded)
	w.pods.down.Store(false)

	w.editClient("shop/checkout", func(o *v1alpha1.OAuthClient) {
		o.Spec.Workload.PodSelector = &metav1.LabelSelector{MatchLabels: map[string]string{"app": "checkout"}}
	})
	pod.self("resource", orders).send(t).refused("invalid_client", revocation.ErrNotEndorsed)
	w.pods.Store(pod.pod.UID, labels.Set{"app": "checkout"})
	pod.self("resource", orders).send(t).ok()
	pod.end()
	pod.self("resource", orders).send(t).refused("invalid_client", revocation.ErrPodEnded)
}

func TestClientWithInstanceIssuersMustPresentAnAssertion(t *testing.T) {
	w := newWorld(t)
	w.runner().self("resource", news).with(func(r *request) { r.assertion = nil }).send(t).refused("invalid_request", authn.ErrNoAssertion)
}

func TestClientWithoutInstanceIssuersCannotPresentOne(t *testing.T) {
	w := newWorld(t)
	p := w.runner()
	p.clientID = clientID("shop/gateway")
	p.self("resource", orders).send(t).refused("invalid_grant", instance.ErrUnknownIssuer)
}

func TestInstanceNeverGetsABearerToken(t *testing.T) {
	w := newWorld(t)
	pod := w.pod("shop/checkout")
	has(t, pod.self("resource", news).send(t).claims(), object{"cnf": pod.cnf()})
	pod.self("resource", news).with(func(r *request) { r.proof = nil }).send(t).refused("invalid_client", dpop.ErrMissing)
}

func TestInstanceBoundToACertificate(t *testing.T) {
	w := newWorld(t)
	certificate := jwttest.NewCA(t).Issue(x509.Certificate{})
	cnf := object{"x5t#S256": certbound.Thumbprint(certificate.Certificate)}
	bound := func(presented *jwttest.Certificate) *request {
		return w.runner().withoutKey().self("resource", orders).with(func(r *request) {
			r.assertion.set(object{"cnf": cnf})
			r.certificate = presented
		})
	}
	has(t, bound(certificate).send(t).claims(), object{"cnf": cnf})
	bound(w.clientCA.Issue(x509.Certificate{})).send(t).refused("invalid_request", instance.ErrPossession)
}

func TestInstanceKeyMustNotBeTheClients(t *testing.T) {
	w := newWorld(t)
	runner := w.runner()
	runner.key = w.clientKey
	runner.self("resource", orders).send(t).refused("invalid_request", authn.ErrSharedKey)

	w.declare("OAuthClient", "shop/runner", "{authMethod: tls_client_auth, tlsClient: {dnsName: runner.test}, instanceIssuers: [{name: fleet}]}")
	shared := w.clientCA.Issue(x509.Certificate{DNSNames: []string{"runner.test"}})
	runner = w.runner()
	runner.clientKey = nil
	overMTLS := func() *request {
		return runner.self("resource", orders).with(func(r *request) { r.certificate = shared })
	}
	has(t, overMTLS().send(t).claims(), object{"cnf": runner.cnf()})
	overMTLS().with(inAssertion(object{"cnf": object{"x5t#S256": certbound.Thumbprint(shared.Certificate)}})).send(t).refused("invalid_request", authn.ErrSharedKey)
}

func TestRawSVIDRefusals(t *testing.T) {
	w := newWorld(t)
	right := func() *request {
		return rawSVID(w, meshWorkload).with(func(r *request) { r.clientAssertion = w.runner().self().clientAssertion })
	}
	const grant, req = "invalid_grant", "invalid_request"
	breakEach(t, right, []broken{
		{"outside spiffe_id", inAssertion(object{"sub": "spiffe://mesh.test/runner-two/one"}), grant, svid.ErrOutside},
		{"another trust domain", inAssertion(object{"sub": "spiffe://other.test/runner/one"}), grant, svid.ErrOutside},
		{"not a SPIFFE ID", inAssertion(object{"sub": "runner"}), grant, svid.ErrID},
		{"no iss", inAssertion(object{"iss": nil}), grant, svid.ErrNoIssuer},
		{"another audience", inAssertion(object{"aud": "https://other.test"}), grant, jwt.ErrAudience},
		{"no exp", inAssertion(object{"exp": nil}), grant, jwt.ErrMissingClaim},
		{"expired", inAssertion(object{"exp": w.in(-time.Hour)}), grant, jwt.ErrExpired},
		{"issued in the future", inAssertion(object{"iat": w.in(time.Hour)}), grant, jwt.ErrFuture},
		{"not valid yet", inAssertion(object{"nbf": w.in(time.Hour)}), grant, jwt.ErrNotYetValid},
		{"algorithm not listed", inAssertionHeader(object{"alg": "ES384"}), grant, jwt.ErrAlgorithm},
		{"signed with the X.509 authority's key", func(r *request) { r.assertion.key = w.spireCA.Key }, grant, jwt.ErrUnknownKey},
		{"has act", inAssertion(object{"act": object{"iss": "a", "sub": "b"}}), grant, instance.ErrHasActor},
		{"client_id selects the re-minted mode", inAssertion(object{"client_id": clientID("shop/runner")}), req, jwt.ErrType},
		{"only a DPoP key", func(r *request) { r.certificate = nil; r.proveWith(w.newKey()) }, req, instance.ErrPossession},
		{"a sibling's X.509-SVID", func(r *request) { r.certificate = w.spireCA.SVID("spiffe://mesh.test/runner/two") }, req, instance.ErrOtherID},
		{"an X.509-SVID from another authority", func(r *request) { r.certificate = w.clientCA.SVID(meshWorkload) }, req, svid.ErrCertificate},
	})
	right().with(inAssertion(object{"iat": nil})).send(t).ok()

	right().with(inAssertion(object{"jti": "once"})).send(t).ok()
	right().with(inAssertion(object{"jti": "once"})).send(t).refused(grant, store.ErrReplay)

	w.declare("OAuthClient", "shop/runner", "{instanceIssuers: [{name: spire, spiffeID: 'spiffe://mesh.test/*'}]}")
	rawSVID(w, meshWorkload).send(t).refused("invalid_client", instance.ErrNoClientID)
}

func TestRemintedAssertionSignedWithABundleKey(t *testing.T) {
	w := newWorld(t)
	p := w.runner()
	p.issuerKey, p.issuer, p.subject = w.spire, spireIssuer, meshWorkload
	has(t, p.self("resource", orders).send(t).claims(), object{"sub": meshWorkload, "cnf": p.cnf()})
}

func TestExternalIssuerCannotNameAReservedSubject(t *testing.T) {
	w := newWorld(t)
	for name, subject := range map[string]string{
		"a pod": w.pod("shop/checkout").subject, "another trust domain's workload": meshWorkload, "a user": "corp:alice",
		"a client": clientID("shop/gateway"), "a scoped instance": "urn:lanyard:instance:a:b:c", "a user in another case": "CORP:alice",
	} {
		t.Run(name, func(t *testing.T) {
			w.runner().self("resource", orders).with(inAssertion(object{"sub": subject})).send(t).refused("invalid_grant", resolve.ErrReserved)
		})
	}
}

func TestSubjectsThatCouldCollideAreScoped(t *testing.T) {
	w := newWorld(t)
	w.declare("InstanceIssuer", "second", "{external: {issuer: 'https://second.test', keys: {jwks: {{quote .FleetKeys}} }}}")
	w.editClient("shop/runner", func(o *v1alpha1.OAuthClient) {
		o.Spec.InstanceIssuers = []v1alpha1.InstanceIssuerRef{{Name: "fleet"}, {Name: "second"}}
	})
	p := w.runner()
	p.subject = "vm 1"
	got := p.self("resource", orders).send(t)
	has(t, got.claims(), object{"sub": "urn:lanyard:instance:https%3A%2F%2Fidentity.test%2Fclients%2Fshop%2Frunner:https%3A%2F%2Ffleet.test:vm%201"})
	w.introspect(t, got.token()).active()
	w.declare("InstanceRevocation", "shop/vm", "{subject: 'vm 1', instanceIssuer: fleet}")
	w.introspect(t, got.token()).inactive(revocation.ErrPartyRevoked)
}

func TestIssuerKeysByURLFollowARotation(t *testing.T) {
	w := newWorld(t)
	w.publish("/fleet.json", w.fleet.Set())
	w.declare("InstanceIssuer", "fleet", "{external: {issuer: 'https://fleet.test', keys: {jwksURI: '{{.Web}}/fleet.json', caBundle: {{quote .WebCA}} }}}")
	p := w.runner()
	p.self("resource", orders).send(t).ok()

	p.issuerKey = w.newKey()
	w.publish("/fleet.json", p.issuerKey.Set())
	w.advance(45 * time.Second)
	p.self("resource", orders).send(t).ok()
	w.runner().self("resource", orders).send(t).refused("invalid_grant", jwt.ErrUnknownKey)
}

// CIA 8.6.3.
func TestTwoTenantsIssuersCannotGiveOneSubject(t *testing.T) {
	w := newWorld(t)
	w.declare(v1alpha1.KindInstanceIssuer, "second", "{external: {issuer: 'https://second.test', keys: {jwks: {{quote .FleetKeys}} }}}")
	w.declare(v1alpha1.KindOAuthClient, "agents/runner", "{instanceIssuers: [{name: second}]}")
	for _, subject := range []string{"vm-1", fleetIssuer + "/vm-1", "https://second.test/vm-1"} {
		ours, theirs := w.runner(), w.runner()
		theirs.clientID, theirs.clientKey, theirs.issuer = clientID("agents/runner"), nil, "https://second.test"
		ours.subject, theirs.subject = subject, subject
		if sub := ours.self("resource", orders).send(t).claims()["sub"]; sub == theirs.self("resource", orders).send(t).claims()["sub"] {
			t.Errorf("both tenants' instances have the sub %s", sub)
		}
	}
}
