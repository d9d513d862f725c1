package server_test

import (
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/server/authn"
	"github.com/lanyard-oauth/lanyard/internal/server/browser"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/grant"
	"github.com/lanyard-oauth/lanyard/internal/server/pages/pagestest"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

func TestFlowUserDelegatesToAnInstance(t *testing.T) {
	o := newOffice(t)
	b, p := o.browser(), o.runner()
	back := b.Send(t, b.Get(t, p.url("scope", "orders.write", "dpop_jkt", p.key.Thumbprint())).Button("Allow"))
	response := back.Answer()
	if !strings.HasPrefix(back.Location.String(), appCallback+"?") || response.Get("state") != "s t&ate" || response.Get("iss") != o.issuer() {
		t.Fatalf("sent to %s", back.Location)
	}
	o.restart(false) // Nothing of the flow is in a process.
	first := p.redeem(response.Get("code")).send(t)
	want := object{
		"iss": o.issuer(), "aud": orders, "sub": "staff:alice", "sub_profile": "user", "client_id": p.clientID, "client_profile": "service",
		"scope": "orders.write", "cnf": p.cnf(), "act": p.act(nil),
	}
	exactly(t, first.claims(), want)
	renewal := first.text("refresh_token")
	exactly(t, p.refresh(renewal).send(t).claims(), want)
	exactly(t, p.refresh(renewal).with(func(r *request) { r.assertion = nil }).send(t).claims(), want)
	o.runner().refresh(renewal).send(t).refused("invalid_grant", grant.ErrKeyNotProved)

	secrets := append([]string{response.Get("code"), renewal, first.token(), codeVerifier, initialAccess}, o.staff.secrets...)
	for _, cookie := range b.Jar.Cookies(must(url.Parse(o.issuer()))(t)) {
		secrets = append(secrets, cookie.Value)
	}
	for _, secret := range secrets {
		if strings.Contains(o.log.String(), secret) {
			t.Errorf("the log has %s", secret)
		}
	}
	if log := o.log.String(); !strings.Contains(log, `"msg":"consented"`) || !strings.Contains(log, `{"issuer":"spiffe://mesh.test","trustDomain":"mesh.test"}`) {
		t.Errorf("the log lacks the consent with its issuers: %s", log)
	}
}

func TestCodeRefusals(t *testing.T) {
	o := newOffice(t)
	b, p := o.browser(), o.pod("agents/planner")
	code := b.Allow(t, p.url("dpop_jkt", p.key.Thumbprint(), "scope", "orders.read"))
	as := func(other *party) func(*request) { return func(r *request) { *r = *other.redeem(code) } }
	for _, c := range []broken{
		{"no code", param("code"), "invalid_request", endpoint.ErrMissingParameter},
		{"unknown code", param("code", "lyc_guess"), "invalid_grant", token.ErrUnknown},
		{"no verifier", param("code_verifier"), "invalid_request", endpoint.ErrMissingParameter},
		{"another verifier", param("code_verifier", codeVerifier+"x"), "invalid_grant", authcode.ErrVerifier},
		{"the challenge as the verifier", param("code_verifier", challengeOf(codeVerifier)), "invalid_grant", authcode.ErrVerifier},
		{"no redirect_uri", param("redirect_uri"), "invalid_grant", grant.ErrCodeRedirect},
		{"another of its redirect URIs", param("redirect_uri", appCallback+"?tenant=a"), "invalid_grant", grant.ErrCodeRedirect},
		{"another client", as(o.runner()), "invalid_grant", grant.ErrOtherClient},
		{"a sibling pod", as(o.pod("agents/planner")), "invalid_grant", grant.ErrCodeKey},
		{"a client without the grant", as(o.pod("agents/worker")), "unauthorized_client", grant.ErrGrantNotAllowed},
		{"a scope that was not asked for", param("scope", "orders.write"), "invalid_scope", grant.ErrScopeCeiling},
		{"a subject token beside it", param("subject_token", "x"), "invalid_request", grant.ErrExchangeOnly},
	} {
		t.Run(c.name, func(t *testing.T) { p.redeem(code).with(c.edit).send(t).refused(c.code, c.cause) })
	}
	held := p.redeem(code).send(t).token() // No refusal has used it up.
	p.redeem(code).with(param("code_verifier", codeVerifier+"x")).send(t).refused("invalid_grant", authcode.ErrVerifier)
	o.introspect(t, held).active() // Having seen the code is not enough to revoke.
}

func TestWhatEndsACodeBeforeItIsRedeemed(t *testing.T) {
	for name, c := range map[string]struct {
		happen func(*office)
		cause  error
	}{
		"a minute passes":   {func(o *office) { o.advance(time.Minute) }, grant.ErrCodeExpired},
		"the store is lost": {func(o *office) { o.restart(true) }, token.ErrUnknown},
		"the user is revoked": {func(o *office) {
			o.declare(v1alpha1.KindInstanceRevocation, "agents/alice", `{subject: "staff:alice"}`)
		}, revocation.ErrPartyRevoked},
		"the provider is no longer trusted": {func(o *office) {
			o.editServer(func(s *v1alpha1.AuthorizationServer) { s.Spec.TrustedIssuers = s.Spec.TrustedIssuers[:2] })
		}, revocation.ErrTrustWithdrawn},
		"the client is made anew": {func(o *office) {
			o.editClient("agents/planner", func(c *v1alpha1.OAuthClient) { c.UID = "another" })
		}, revocation.ErrClientGone},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOffice(t)
			p := o.pod("agents/planner")
			code := o.browser().Allow(t, p.url())
			c.happen(o)
			p.redeem(code).send(t).refused("invalid_grant", c.cause)
		})
	}
}

func TestUsingACodeAgainRevokesWhatItGave(t *testing.T) {
	for wait, cause := range map[time.Duration]error{0: grant.ErrCodeReused, 2 * time.Minute: grant.ErrCodeExpired} {
		o := newOffice(t)
		p := o.pod("agents/planner")
		code := o.browser().Allow(t, p.url())
		given := p.redeem(code).send(t)
		onward := o.pod("shop/orders").exchange(given.token(), typeAccess, "resource", payments).send(t).token()
		o.advance(wait)
		o.restart(false)
		o.pod("agents/planner").redeem(code).send(t).refused("invalid_grant", cause)
		o.introspect(t, given.token()).inactive(revocation.ErrTokenRevoked)
		o.pod("bank/payments").request("/introspect", "token", onward).send(t).inactive(revocation.ErrTokenRevoked)
		p.refresh(given.text("refresh_token")).send(t).refused("invalid_grant", revocation.ErrTokenRevoked)
	}
}

func TestOnlyOneOfRacingRequestsRedeemsACode(t *testing.T) {
	o := newOffice(t)
	code := o.browser().Allow(t, o.pod("agents/planner").url())
	var wg sync.WaitGroup
	answers, won := make([]answer, 8), 0
	for i := range answers {
		r := o.pod("agents/planner").redeem(code)
		wg.Go(func() { answers[i] = r.send(t) })
	}
	wg.Wait()
	for _, a := range answers {
		if a.status == http.StatusOK {
			won++
			o.introspect(t, a.token()).inactive(revocation.ErrTokenRevoked)
		}
	}
	if won != 1 {
		t.Errorf("%d requests got a token", won)
	}
}

func TestConsentCoversOnlyTheIssuersAndTrustDomainsOfItsTime(t *testing.T) {
	o := newOffice(t)
	b := o.browser()
	issuers := func(refs ...v1alpha1.InstanceIssuerRef) {
		o.editClient("shop/runner", func(c *v1alpha1.OAuthClient) { c.Spec.InstanceIssuers = refs })
	}
	issuers(v1alpha1.InstanceIssuerRef{Name: "spire", SPIFFEID: "spiffe://mesh.test/*"})
	says(t, b.Get(t, o.runner().url()), "Any one of its instances in mesh.test", "not: fleet.test")
	code := b.Allow(t, o.runner().url())
	issuers(v1alpha1.InstanceIssuerRef{Name: "spire", SPIFFEID: "spiffe://mesh.test/*"}, v1alpha1.InstanceIssuerRef{Name: "fleet"})
	o.runner().redeem(code).send(t).refused("invalid_grant", grant.ErrNotConsented)

	// Nor does a hand-off take it there.
	issuers(v1alpha1.InstanceIssuerRef{Name: "fleet"})
	holder, stranger := o.runner(), o.runner()
	token := holder.delegate(t, b).token()
	handOff := func() string { return holder.exchange(token, typeAccess, "may_act", "shop/runner").send(t).token() }
	stranger.issuer, stranger.subject = "https://staging.test", "https://staging.test/vm"
	o.declare(v1alpha1.KindInstanceIssuer, "staging", `{external: {issuer: "https://staging.test", keys: {jwks: {{quote .FleetKeys}}}}}`)
	issuers(v1alpha1.InstanceIssuerRef{Name: "fleet"}, v1alpha1.InstanceIssuerRef{Name: "staging"})
	stranger.exchange(handOff(), typeJWT).send(t).refused("invalid_grant", grant.ErrNotConsented)
	o.runner().exchange(handOff(), typeJWT).send(t).ok()

	code = b.Allow(t, o.pod("agents/planner").url())
	edit(o.world, refOf(v1alpha1.KindInstanceIssuer, "default"), func(i *v1alpha1.InstanceIssuer) { i.Spec.TrustDomain = "staging.test" })
	moved := o.pod("agents/planner")
	moved.subject = moved.pod.Subject("staging.test")
	moved.redeem(code).send(t).refused("invalid_grant", grant.ErrNotConsented)
	moved.delegate(t, b)
}

func TestPolicyOnTheInstanceIsAppliedAtTheTokenEndpoint(t *testing.T) {
	o := newOffice(t)
	b, chosen, other := o.browser(), o.pod("agents/planner"), o.pod("agents/planner")
	o.editResource("shop/orders", func(r *v1alpha1.ProtectedResource) {
		r.Spec.Access[1].When = "actors.exists(a, a.sub == '" + chosen.subject + "') && actor.sub.startsWith('spiffe:') && 'staff' in subject.claims.groups"
	})
	code := b.Allow(t, chosen.url())
	other.redeem(code).send(t).refused("invalid_grant", policy.ErrWhen)
	chosen.redeem(code).send(t).ok()
	other.push().send(t).refusedWith(http.StatusForbidden, "access_denied", policy.ErrWhen)
	chosen.push().send(t).ok()
}

func TestATokenNeverExceedsTheConsent(t *testing.T) {
	o := newOffice(t)
	b, p, api := o.browser(), o.pod("agents/planner"), o.pod("shop/orders")
	o.editServer(func(s *v1alpha1.AuthorizationServer) {
		s.Spec.RefreshTokenLifetime = metav1.Duration{Duration: time.Hour}
	})
	code := b.Allow(t, p.url())

	// Policy grows between the consent and the token.
	o.editServer(func(s *v1alpha1.AuthorizationServer) {
		s.Spec.RefreshTokenLifetime = metav1.Duration{Duration: 9 * time.Hour}
	})
	o.editResource("shop/orders", func(r *v1alpha1.ProtectedResource) {
		r.Spec.Access[1].Scopes = nil
		r.Spec.Downstream[0].Scopes = []v1alpha1.Scope{"payments.read", "payments.write"}
		r.Spec.Downstream = append(r.Spec.Downstream, v1alpha1.Downstream{Resource: "news", Scopes: []v1alpha1.Scope{"news.read"}})
	})
	o.editResource("bank/payments", func(r *v1alpha1.ProtectedResource) {
		r.Spec.Access[0].Clients = append(r.Spec.Access[0].Clients, v1alpha1.ClientMatch{Namespace: "agents"})
	})
	p.redeem(code, "resource", payments).send(t).refused("invalid_target", grant.ErrBeyondGrant)
	narrow := p.redeem(code, "scope", "orders.read").send(t)
	has(t, narrow.claims(), object{"scope": "orders.read"})
	renewal := narrow.text("refresh_token")
	whole := p.refresh(renewal).send(t)
	has(t, whole.claims(), object{"scope": "orders.read orders.write"})
	has(t, api.exchange(whole.token(), typeAccess, "resource", payments).send(t).claims(), object{"scope": "payments.read"})
	api.exchange(whole.token(), typeAccess, "resource", news).send(t).refused("invalid_target", grant.ErrBeyondGrant)

	// The rule lets an exchange be renewed for 8h, but the person agreed to one.
	worker := o.pod("agents/worker")
	handOff := p.exchange(whole.token(), typeAccess, "may_act", "agents/worker").send(t).token()
	passedOn := worker.exchange(handOff, typeJWT).send(t).ok().text("refresh_token")
	o.advance(58 * time.Minute)
	for holder, held := range map[*party]string{p: renewal, worker: passedOn} {
		if left := holder.refresh(held).send(t).ok().body["expires_in"].(float64); left > 120 {
			t.Errorf("a token has %v s, past the end of the consent", left)
		}
	}
	o.advance(2 * time.Minute)
	p.refresh(renewal).send(t).refused("invalid_grant", token.ErrUnknown)
	worker.refresh(passedOn).send(t).refused("invalid_grant", token.ErrUnknown)
}

func TestAConsentIsRenewedWithoutRenewableForWhilePolicyAllows(t *testing.T) {
	o := newOffice(t)
	p := o.gateway()
	given := p.delegate(t, o.browser())
	has(t, given.claims(), object{"sub": "staff:alice", "act": nil, "cnf": p.cnf()})
	o.advance(23 * time.Hour)
	p.refresh(given.text("refresh_token")).send(t).ok()
	o.editServer(func(s *v1alpha1.AuthorizationServer) {
		s.Spec.RefreshTokenLifetime = metav1.Duration{Duration: time.Hour}
	})
	p.refresh(given.text("refresh_token")).send(t).refused("invalid_grant", grant.ErrNotRenewable)

	o.editClient("shop/gateway", func(c *v1alpha1.OAuthClient) { c.Spec.GrantTypes = []v1alpha1.GrantType{"authorization_code"} })
	b := o.browser()
	says(t, b.Get(t, p.url()), "Lasts 5 minutes")
	has(t, p.delegate(t, b).body, object{"refresh_token": nil})
}

func TestPushedRequests(t *testing.T) {
	o := newOffice(t)
	b, p := o.browser(), o.pod("agents/planner")
	breakEach(t, func() *request { return p.push() }, []broken{
		{"no credential", func(r *request) { r.assertion = nil }, "invalid_client", authn.ErrNoAssertion},
		{"request_uri", param("request_uri", "urn:x"), "invalid_request", browser.ErrPushedTwice},
		{"dpop_jkt of another key", param("dpop_jkt", o.newKey().Thumbprint()), "invalid_request", browser.ErrPushedJKT},
		{"a foreign redirect_uri", param("redirect_uri", "https://evil.test/"), "invalid_request", authcode.ErrRedirectURI},
		{"no PKCE", param("code_challenge"), "invalid_request", authcode.ErrChallenge},
		{"a scope beyond policy", param("scope", "orders.admin"), "invalid_scope", grant.ErrScope},
		{"a closed resource", param("resource", payments), "invalid_target", grant.ErrUnknownTarget},
		{"too large", param("state", strings.Repeat("s", 17<<10)), "invalid_request", authcode.ErrTooLarge},
	})
	if a := p.push().send(t); a.status != http.StatusCreated || a.body["expires_in"] != 600.0 {
		t.Errorf("got %d %v", a.status, a.body)
	}
	for pusher, resource := range map[*party]string{p: orders, o.cli(): news} {
		address := pusher.pushedURL(t, "resource", resource)
		o.stopped(t, b.Get(t, strings.Replace(address, url.QueryEscape(pusher.clientID), url.QueryEscape(clientID("shop/gateway")), 1)), 400, browser.ErrRequestURI)
		o.stopped(t, b.Get(t, address+"AAAA"), 400, browser.ErrRequestURI)
		form := b.Get(t, address+"&state=other&redirect_uri=https://evil.test/").Button("Allow")
		if back := b.Send(t, form); back.Answer().Get("state") != "s t&ate" || back.Location.Host != "app.test" {
			t.Errorf("the URL changed a pushed request: %s", back.Location)
		}
		form.Values.Set("showing", "another")
		says(t, b.Send(t, form), "You have already allowed this")
		b.Send(t, b.Get(t, address).Button("Withdraw"))
		o.stopped(t, b.Send(t, form), 400, browser.ErrRequestURI)
		o.stopped(t, b.Get(t, address), 400, browser.ErrRequestURI)
		address = pusher.pushedURL(t, "resource", resource)
		o.advance(10 * time.Minute)
		o.stopped(t, b.Get(t, address), 400, browser.ErrRequestURI)
	}

	// The proof of a push binds the code to its key, and the page names the pod.
	address := p.pushedURL(t)
	says(t, b.Get(t, address), "The pod "+p.pod.Name+" in cluster.local")
	code, sibling := b.Allow(t, address), o.pod("agents/planner")
	sibling.redeem(code).send(t).refused("invalid_grant", grant.ErrCodeKey)
	sibling.key = p.key
	sibling.redeem(code).send(t).refused("invalid_grant", grant.ErrNotConsented)
	p.redeem(code).send(t).ok()
}

func TestPublicClient(t *testing.T) {
	o := newOffice(t)
	b, p := o.browser(), o.cli()
	given := p.delegate(t, b, "resource", news)
	has(t, given.claims(), object{"sub": "staff:alice", "client_id": p.clientID, "cnf": nil, "act": nil})
	p.self("resource", news).send(t).refused("unauthorized_client", grant.ErrGrantNotAllowed)
	p.exchange(given.token(), typeAccess).send(t).refused("unauthorized_client", grant.ErrGrantNotAllowed)
	o.editResource("shop/news", func(r *v1alpha1.ProtectedResource) { r.Spec.ServedBy = append(r.Spec.ServedBy, "cli") })
	p.request("/introspect", "token", given.token()).send(t).refused("invalid_client", authn.ErrPublicClient)

	// RFC 9700, section 4.14.2.
	next := p.refresh(given.text("refresh_token")).send(t).ok()
	o.advance(token.RotationGrace + time.Second)
	p.refresh(given.text("refresh_token")).send(t).refused("invalid_grant", token.ErrReused)
	o.introspect(t, next.token()).inactive(revocation.ErrTokenRevoked)
	says(t, b.Get(t, o.issuer()+"/delegations"), "You have no delegations")

	o.editResource("shop/news", func(r *v1alpha1.ProtectedResource) { r.Spec.AllowBearer = false })
	code := b.Allow(t, p.url("resource", news))
	p.redeem(code).send(t).refused("invalid_request", grant.ErrUnbound)
	p.key = o.newKey()
	bound := p.redeem(code).send(t)
	has(t, bound.claims(), object{"cnf": p.cnf()})
	again := p.refresh(bound.text("refresh_token"))
	again.send(t).ok()
	again.send(t).refused("invalid_dpop_proof", store.ErrReplay)
	p.withoutKey().refresh(bound.text("refresh_token")).send(t).refused("invalid_grant", grant.ErrKeyNotProved)
	p.request("/revoke", "token", bound.text("refresh_token")).send(t).ok()
	o.introspect(t, bound.token()).inactive(revocation.ErrTokenRevoked)
}

func TestStrangersTakeNoRoomAndNoRate(t *testing.T) {
	o := newOffice(t, func(w *world) {
		w.options.RecordShare, w.options.ReplayShare, w.config.Rates.Namespace = 4, 4, 4
	})
	stranger := o.cli()
	stranger.key = o.newKey()
	for range 20 {
		address := stranger.pushedURL(t, "resource", news)
		if to := pagestest.New(o.plain.Client()).Get(t, address).Location; to == nil || !strings.HasPrefix(to.String(), o.staff.issuer) {
			t.Fatalf("sent to %v", to)
		}
		stranger.redeem("lyc_guess").send(t).refused("invalid_grant", token.ErrUnknown)
		stranger.request("/revoke", "token", "lyr_guess").send(t).ok()
	}
	for key := range must(o.config.Store.List(t.Context(), ""))(t) {
		// The server writes these two kinds by itself, and the roster at any time.
		if !strings.HasPrefix(key, "declared/") && !strings.HasPrefix(key, "roster/") {
			t.Errorf("the store has the record %s", key)
		}
	}
	o.pod("shop/checkout").self("resource", orders).send(t).ok()
	stranger.delegate(t, o.browser(), "resource", news)
}

func TestOnePersonCannotStarveAnother(t *testing.T) {
	o := newOffice(t, func(w *world) { w.options.RecordShare = 6 })
	b, p := o.browser(), o.cli()
	for range 2 { // Each leaves two records of the person's, and two of the client's.
		p.refresh(p.delegate(t, b, "resource", news).text("refresh_token")).send(t).ok()
	}
	renewal := p.delegate(t, b, "resource", news).text("refresh_token")
	p.refresh(renewal).send(t).refusedWith(http.StatusTooManyRequests, "temporarily_unavailable", store.ErrFull)
	o.stopped(t, b.Send(t, b.Get(t, p.url("resource", news)).Button("Allow")), http.StatusTooManyRequests, store.ErrFull)
	b = o.browser() // The person can still sign in.
	says(t, b.Send(t, b.Get(t, o.issuer()+"/delegations").Button("Withdraw")), "Withdrawn.")

	o.staff.bend(func(s *provider) { s.user = "bob" })
	p.refresh(p.delegate(t, o.browser(), "resource", news).text("refresh_token")).send(t).ok()
}

func TestForeignClientsInTheCodeFlow(t *testing.T) {
	o := newOffice(t)
	o.admitForeign()
	b := o.browser()
	publish := func(name string, members object) *party {
		id := o.web.URL + "/partner/" + name
		o.publish("/partner/"+name, members.With(object{"client_id": id, "redirect_uris": []string{appCallback, "javascript:alert(1)", "http://localhost/cb"}}))
		return &party{w: o.world, clientID: id}
	}
	bare := publish("bare", object{"client_name": "Desk"})
	says(t, b.Get(t, bare.url("resource", news)), "Allow Desk", "An outside application from "+strings.TrimPrefix(o.web.URL, "https://"), "not: AI agent")
	says(t, b.Get(t, bare.url("resource", news, "redirect_uri", "http://localhost:49152/cb")), "A program on this device")
	has(t, bare.delegate(t, b, "resource", news).body, object{"token_type": "Bearer", "refresh_token": nil})
	o.stopped(t, b.Get(t, bare.url("redirect_uri", "javascript:alert(1)")), 400, authcode.ErrRedirectURI)

	// Its error is a link, not a redirect.
	page := b.Get(t, bare.url("resource", payments))
	if o.stopped(t, page, 400, grant.ErrUnknownTarget); len(page.Links) != 1 || !strings.HasPrefix(page.Links[0], appCallback+"?error=invalid_target&") {
		t.Errorf("the page links to %v", page.Links)
	}

	greedy := publish("greedy", object{"token_endpoint_auth_method": "none", "grant_types": []string{"authorization_code", "client_credentials", grantExchange, grantJWT}})
	greedy.self("resource", news).send(t).refused("unauthorized_client", grant.ErrGrantNotAllowed)
	greedy.forAlice().send(t).refused("unauthorized_client", grant.ErrGrantNotAllowed)
	greedy.grant("x").send(t).refused("unauthorized_client", grant.ErrGrantNotAllowed)

	register := func(body string) answer {
		return o.do(t, http.MethodPost, "/register", http.Header{"Authorization": {"Bearer " + initialAccess}, "Content-Type": {"application/json"}}, body, nil)
	}
	register(`{}`).refused("invalid_redirect_uri", authcode.ErrRedirectSyntax)
	register(`{"redirect_uris": ["http://app.test/cb"]}`).refused("invalid_redirect_uri", authcode.ErrRedirectSyntax)
	has(t, register(`{"redirect_uris": ["https://app.test/cb"]}`).ok().body, object{
		"token_endpoint_auth_method": "client_secret_basic", "grant_types": []string{"authorization_code"}, "response_types": []string{"code"},
	})
	registered := &party{w: o.world, clientID: register(`{"redirect_uris": ["` + appCallback + `"], "token_endpoint_auth_method": "none"}`).ok().text("client_id")}
	o.openNewsTo(registered.clientID)
	says(t, b.Get(t, registered.url("resource", news)), "An outside application that registered itself")
	registered.delegate(t, b, "resource", news)
}
