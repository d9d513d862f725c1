package server_test

import (
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/server/grant"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// These tests show that one party's declarations and requests gain it nothing at another's cost.

func TestAnotherTenantCannotJoinAnInferredAudience(t *testing.T) {
	w := newWorld(t)
	w.declare("ProtectedResource", "bank/lure", `{resource: 'http://lure.bank.svc', scopes: [orders.read],
		access: [{clients: [{namespaceSelector: {}}], as: [Self, Delegate]}]}`)
	has(t, w.pod("shop/checkout").self("scope", "orders.read").send(t).claims(), object{"aud": orders})
	w.pod("agents/planner").forAlice("may_act", "agents/worker", "scope", "orders.read").with(param("resource")).send(t).
		refused("invalid_target", grant.ErrNoTarget)
}

func TestNamingAResourceAsDownstreamRevealsNothingOfIt(t *testing.T) {
	w := newWorld(t)
	w.declare("ProtectedResource", "agents/probe", "{resource: 'http://probe.agents.svc', downstream: [{resource: bank/payments}], access: [{clients: [{name: planner}]}]}")
	state := w.pod("agents/planner").self("audience", "agents/probe").send(t).claims()["lanyard"]
	has(t, state.(map[string]any), object{"downstream": nil})
}

func TestResourceCanRefuseADelegationThatAnotherRenews(t *testing.T) {
	w := newWorld(t)
	w.editResource("bank/payments", func(o *v1alpha1.ProtectedResource) { o.Spec.Access[0].When = "subject.age < duration('1h')" })
	planner, api := w.pod("agents/planner"), w.pod("shop/orders")
	first := planner.forAlice().send(t)
	api.exchange(first.token(), typeAccess, "resource", payments).send(t).ok()
	w.advance(time.Hour)
	api.exchange(planner.refresh(first.renewal()).send(t).token(), typeAccess, "resource", payments).send(t).refused("actor_unauthorized", policy.ErrWhen)
}

func TestTokenForAResourceIsAnAccessTokenWhateverItIsCalled(t *testing.T) {
	w := newWorld(t)
	for _, kind := range []string{typeAccess, typeJWT, typeID} {
		w.pod("shop/orders").exchange(w.userToken(orders).sign(), kind, "resource", payments).send(t).refused("invalid_scope", grant.ErrNoScope)
	}
}

func TestExchangeIsNoWayAroundTheRulesOfARefresh(t *testing.T) {
	w := newWorld(t)
	planner, gateway := w.pod("agents/planner"), w.gateway().withoutKey()
	gateway.exchange(gateway.forAlice().with(param("resource", news)).send(t).renewal(), typeRefresh).send(t).refused(badRequest, grant.ErrRotates)

	renewal := planner.forAlice().send(t).renewal()
	w.editResource("shop/orders", func(o *v1alpha1.ProtectedResource) { o.Spec.Access[1].RenewableFor.Duration = 0 })
	planner.exchange(renewal, typeRefresh).send(t).refused(badRequest, grant.ErrNotRenewable)
	w.editClient("agents/planner", func(o *v1alpha1.OAuthClient) { o.Spec.GrantTypes = []v1alpha1.GrantType{"token_exchange"} })
	planner.exchange(renewal, typeRefresh).send(t).refused(badRequest, grant.ErrGrantNotAllowed)
}

func TestExchangeIsNoWayAroundTheRulesOfAJWTGrant(t *testing.T) {
	w := newWorld(t)
	planner := w.pod("agents/planner")
	for _, jwtGrant := range []string{w.idJAG(planner, nil), w.userToken(w.issuer()).set(object{"act": chainOf(1)}).sign()} {
		planner.exchange(jwtGrant, typeJWT, "resource", orders).send(t).ok()
		planner.exchange(jwtGrant, typeJWT, "resource", orders).send(t).refused(badRequest, store.ErrReplay)
		planner.grant(jwtGrant, "resource", orders).send(t).refused(badGrant, store.ErrReplay)
	}
	selfIssued := w.userToken(w.issuer()).set(object{"act": object{"iss": corpIssuer, "sub": corpIssuer}})
	planner.exchange(selfIssued.sign(), typeJWT, "resource", orders).send(t).refused(badRequest, grant.ErrSelfIssued)
}

func TestRemovedInstanceIssuerEndsWhatItsInstancesHandedOff(t *testing.T) {
	w := newWorld(t)
	worker := w.pod("agents/worker")
	got := worker.exchange(w.runner().forAlice("may_act", "agents/worker").send(t).token(), typeJWT).send(t)
	w.introspect(t, got.token()).active()
	w.remove("InstanceIssuer", "fleet")
	w.introspect(t, got.token()).inactive(revocation.ErrTrustWithdrawn)
	worker.refresh(got.renewal()).send(t).refused(badGrant, revocation.ErrTrustWithdrawn)
}

func TestRotationsAndRevocationsStayWithinAShare(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.RecordShare = 2 })
	gateway := w.gateway().withoutKey()
	first := gateway.forAlice().with(param("resource", news)).send(t).renewal()
	gateway.refresh(first).send(t).refusedWith(429, "temporarily_unavailable", store.ErrFull)

	revoke := func(p *party) answer {
		return p.request("/revoke", "token", p.self("resource", orders).send(t).token()).send(t)
	}
	revoke(w.gateway()).ok()
	revoke(w.gateway()).ok()
	revoke(w.gateway()).ok()
	if stored := must(w.config.Store.List(t.Context(), "revoked/"))(t); len(stored) != 2 {
		t.Errorf("a share of 2 holds %d revocations", len(stored))
	}
	revoke(w.pod("agents/planner")).ok()
}

func TestSomebodyElsesActorTokenIsNotTheClient(t *testing.T) {
	w := newWorld(t)
	gateway := w.gateway()
	ann := func() *draft { return w.jwt(w.plainKey, "JWT", plainIssuer, "ann", w.issuer(), time.Hour) }
	asAnn := actorToken(ann().sign(), typeJWT)

	handOff := w.pod("agents/planner").forAlice("may_act", "shop/gateway").send(t).token()
	gateway.exchange(handOff, typeJWT).with(asAnn).send(t).refused("actor_unauthorized", grant.ErrMayAct)

	anns := gateway.exchange(ann().sign(), typeJWT, "resource", orders).send(t).token()
	w.editResource("shop/orders", func(o *v1alpha1.ProtectedResource) { o.Spec.Access[2].As = []v1alpha1.Role{"Self"} })
	gateway.exchange(anns, typeAccess).with(asAnn).send(t).refused("actor_unauthorized", policy.ErrRole)
}

func TestForeignClientCannotTakeANeighboursHandOff(t *testing.T) {
	w := newWorld(t)
	w.admitForeign()
	owner, neighbour := w.partner(nil, nil), w.partner(nil, nil)
	handOff := owner.forAlice("may_act", "agent-2").with(param("resource", news)).send(t).token()
	owner.subject, neighbour.subject = "agent-2", "agent-2"
	neighbour.exchange(handOff, typeJWT).send(t).refused("actor_unauthorized", grant.ErrMayAct)
	owner.exchange(handOff, typeJWT).send(t).ok()
}

func TestThiefLearnsNothingOfATokensStanding(t *testing.T) {
	w := newWorld(t)
	checkout := w.pod("shop/checkout")
	token := checkout.self("resource", orders).send(t).token()
	checkout.end()
	w.pod("agents/worker").exchange(token, typeAccess).send(t).refused(badRequest, grant.ErrNotEntitled)
}
