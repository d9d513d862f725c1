package server_test

import (
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

// These tests walk the worked examples of the specifications, with our own names and keys.

func TestFlowSelfActingInstance(t *testing.T) { // CIA B.2
	w := newWorld(t)
	runner := w.runner()
	got := runner.self("scope", "orders.read").send(t)
	exactly(t, got.claims(), object{
		"iss": w.issuer(), "aud": orders, "sub": runner.subject, "sub_profile": "client_instance",
		"client_id": runner.clientID, "client_profile": "service", "scope": "orders.read", "cnf": runner.cnf(),
	})
	has(t, got.body, object{"token_type": "DPoP", "expires_in": 300, "scope": "orders.read", "refresh_token": nil, "issued_token_type": nil})
	if typ := jwttest.Parse(t, got.token()).Header.Type; typ != "at+jwt" {
		t.Errorf("typ is %q", typ)
	}
	if cache := got.header.Get("Cache-Control"); cache != "no-store" {
		t.Errorf("Cache-Control is %q", cache)
	}
}

func TestFlowSubAgentExtendsAChain(t *testing.T) { // CIA B.3
	w := newWorld(t)
	runner := w.runner()
	parent := object{"iss": "https://platform.test", "sub": "agent:lead", "sub_profile": "client_instance", "x_unknown": object{"kept": true}}
	inbound := w.userToken(runner.clientID).set(object{"scope": "orders.write", "act": parent})
	got := runner.exchange(inbound.sign(), typeAccess, "audience", orders).send(t)
	exactly(t, got.claims(), object{
		"iss": w.issuer(), "aud": orders, "sub": "corp:alice", "sub_profile": "user", "client_id": runner.clientID,
		"client_profile": "service", "scope": "orders.write", "cnf": runner.cnf(), "act": runner.act(parent),
	})
	has(t, got.body, object{"token_type": "DPoP", "issued_token_type": typeAccess, "scope": "orders.write"})
}

func TestFlowRefreshKeepsTheActor(t *testing.T) { // CIA B.4
	w := newWorld(t)
	runner := w.runner()
	first := runner.forAlice("scope", "orders.write").send(t)
	want := object{
		"iss": w.issuer(), "aud": orders, "sub": "corp:alice", "sub_profile": "user", "client_id": runner.clientID,
		"client_profile": "service", "scope": "orders.write", "cnf": runner.cnf(), "act": runner.act(nil),
	}
	exactly(t, first.claims(), want)
	w.advance(time.Hour)

	fresh := runner.refresh(first.text("refresh_token")).send(t)
	exactly(t, fresh.claims(), want)
	has(t, fresh.body, object{"expires_in": 300, "refresh_token": nil})

	bare := runner.refresh(first.text("refresh_token")).with(func(r *request) { r.assertion = nil }).send(t)
	exactly(t, bare.claims(), want)
}

func TestFlowAssertionAuthenticatesTheClient(t *testing.T) { // CIA B.5
	w := newWorld(t)
	pod := w.pod("agents/planner")
	exactly(t, pod.self("resource", orders, "scope", "orders.write").send(t).claims(), object{
		"iss": w.issuer(), "aud": orders, "sub": pod.subject, "sub_profile": "client_instance ai_agent",
		"client_id": pod.clientID, "client_profile": "service ai_agent", "scope": "orders.write", "cnf": pod.cnf(),
	})
}

const meshWorkload = "spiffe://mesh.test/runner/one"

// rawSVID is a request of a spiffe_x509 client whose instance assertion is a JWT-SVID as SPIRE makes it.
func rawSVID(w *world, id string) *request {
	r := (&party{w: w, clientID: clientID("shop/runner")}).self("scope", "orders.read")
	r.assertion, r.certificate = w.jwt(w.spire, "JWT", spireIssuer, id, w.issuer(), 5*time.Minute).set(object{"jti": nil}), w.spireCA.SVID(id)
	return r
}

func TestFlowRawSVIDBoundByCertificate(t *testing.T) { // CIA B.6
	w := newWorld(t)
	w.declare("OAuthClient", "shop/runner", `{authMethod: spiffe_x509, spiffe: {id: "spiffe://mesh.test/runner/*", instanceIssuer: spire},
		instanceIssuers: [{name: spire, spiffeID: "spiffe://mesh.test/runner/*"}]}`)
	r := rawSVID(w, meshWorkload)
	got := r.send(t)
	exactly(t, got.claims(), object{
		"iss": w.issuer(), "aud": orders, "sub": meshWorkload, "sub_profile": "client_instance", "client_id": clientID("shop/runner"),
		"client_profile": "service", "scope": "orders.read", "cnf": object{"x5t#S256": certbound.Thumbprint(r.certificate.Certificate)},
	})
	has(t, got.body, object{"token_type": "Bearer"})
	r.send(t).ok() // With no jti, the certificate is what stops a replay.
}

func TestFlowImpersonation(t *testing.T) { // RFC 8693, A.1
	w := newWorld(t)
	gateway := w.gateway().withoutKey()
	subject := w.userToken(w.issuer()).set(object{"scope": "news.read", "nbf": w.in(-time.Minute), "iat": nil, "jti": nil})
	got := gateway.exchange(subject.sign(), typeJWT, "audience", "shop/news").send(t)
	exactly(t, got.claims(), object{
		"iss": w.issuer(), "aud": news, "sub": "corp:alice", "sub_profile": "user",
		"client_id": gateway.clientID, "client_profile": "service", "scope": "news.read",
	})
	has(t, got.body, object{"token_type": "Bearer", "issued_token_type": typeAccess})
}

func TestFlowDelegationByMayAct(t *testing.T) { // RFC 8693, A.2
	w := newWorld(t)
	gateway := w.gateway()
	subject := w.jwt(w.plainKey, "JWT", plainIssuer, "ann@plain.test", w.issuer(), time.Hour).
		set(object{"scope": "orders.read", "may_act": object{"sub": "helpdesk@plain.test"}})
	actor := w.jwt(w.plainKey, "JWT", plainIssuer, "helpdesk@plain.test", w.issuer(), time.Hour)
	got := gateway.exchange(subject.sign(), typeJWT, "audience", "shop/orders", "requested_token_type", typeJWT,
		"actor_token", actor.sign(), "actor_token_type", typeJWT).send(t)
	exactly(t, got.claims(), object{
		"iss": w.issuer(), "aud": orders, "sub": "ann@plain.test", "client_id": gateway.clientID, "client_profile": "service",
		"scope": "orders.read", "cnf": gateway.cnf(), "act": object{"iss": plainIssuer, "sub": "helpdesk@plain.test"},
	})
	has(t, got.body, object{"token_type": "N_A", "issued_token_type": typeJWT, "refresh_token": nil})
	if typ := jwttest.Parse(t, got.token()).Header.Type; strings.Contains(typ, "at+") {
		t.Errorf("a JWT that is no access token has typ %q", typ)
	}
}

func TestFlowUserPlannerWorkerServerAPI(t *testing.T) {
	w := newWorld(t)
	planner, worker, api, bank := w.pod("agents/planner"), w.pod("agents/worker"), w.pod("shop/orders"), w.pod("bank/payments")
	handOff := planner.exchange(w.userToken("planner-at-corp").sign(), typeID, "resource", orders, "may_act", "agents/worker").send(t).token()
	planner.end()
	atOrders := worker.exchange(handOff, typeJWT).send(t).token()
	atPayments := api.exchange(atOrders, typeAccess, "resource", payments).send(t)
	exactly(t, atPayments.claims(), object{
		"iss": w.issuer(), "aud": payments, "sub": "corp:alice", "sub_profile": "user", "client_id": api.clientID, "client_profile": "service",
		"scope": "payments.read", "cnf": api.cnf(), "act": api.act(worker.act(planner.act(nil))),
	})

	opaque := bank.exchange(atPayments.token(), typeAccess, "audience", "bank/ledger").send(t).token()
	exactly(t, bank.request("/introspect", "token", opaque).send(t).body, object{
		"active": true, "token_type": "DPoP", "iss": w.issuer(), "aud": ledger, "sub": "corp:alice", "sub_profile": "user", "client_id": bank.clientID,
		"client_profile": "service", "scope": "ledger.read", "cnf": bank.cnf(), "act": bank.act(api.act(worker.act(planner.act(nil)))),
	})
}
