package server_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/server/grant"
	"github.com/lanyard-oauth/lanyard/internal/server/pages/pagestest"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
)

// pastTheRate is more requests than a public client may make for one person in a second.
const pastTheRate = 60

// stoppedClock keeps a rate from recovering, however slow the machine is.
func stoppedClock(w *world) {
	start := time.Now()
	w.config.Now = func() time.Time { return start.Add(time.Duration(w.offset.Load())) }
}

// RFC 9449, section 5.
func TestAPublicClientsProofBindsTheNextRefreshToken(t *testing.T) {
	o := newOffice(t)
	p := o.cli()
	unbound := p.delegate(t, o.browser(), "resource", news).text("refresh_token")
	p.key = o.newKey()
	bound := p.refresh(unbound).send(t).ok().text("refresh_token")
	p.withoutKey().refresh(bound).send(t).refused("invalid_grant", grant.ErrKeyNotProved)
	again := p.refresh(bound).send(t)
	has(t, again.claims(), object{"cnf": p.cnf()})
	has(t, again.body, object{"refresh_token": nil})

	// The key may have been a thief's.
	p.withoutKey().refresh(unbound).send(t).refused("invalid_grant", token.ErrReused)
	p.refresh(bound).send(t).refused("invalid_grant", revocation.ErrTokenRevoked)
}

func TestRotationTakesNoMoreRoomAndStillNoticesAnyUsedToken(t *testing.T) {
	o := newOffice(t, stoppedClock, func(w *world) { w.options.RecordShare = 6 })
	p := o.cli()
	first := p.delegate(t, o.browser(), "resource", news).text("refresh_token")
	used := p.refresh(first).send(t).ok().text("refresh_token")
	latest := used
	for range 20 {
		latest = p.refresh(latest).send(t).ok().text("refresh_token")
	}
	p.refresh(oauth.PrefixRefreshToken+oauth.NewSecret()).send(t).refused("invalid_grant", token.ErrUnknown)
	p.refresh(used).send(t).refused("invalid_grant", token.ErrReused)
	p.refresh(latest).send(t).refused("invalid_grant", revocation.ErrTokenRevoked)
}

func TestAThiefCannotHideBehindThePublicClientsRate(t *testing.T) {
	for name, end := range map[string]func(t *testing.T, p *party, stolen string){
		"the old refresh token": func(t *testing.T, p *party, stolen string) {
			p.refresh(stolen).send(t).refused("invalid_grant", token.ErrReused)
		},
		"a revocation": func(t *testing.T, p *party, stolen string) { p.request("/revoke", "token", stolen).send(t).ok() },
	} {
		t.Run(name, func(t *testing.T) {
			o := newOffice(t, stoppedClock)
			p := o.cli()
			latest := p.delegate(t, o.browser(), "resource", news)
			stolen := latest.text("refresh_token")
			for range 49 {
				latest = p.refresh(latest.text("refresh_token")).send(t).ok()
			}
			p.refresh(latest.text("refresh_token")).send(t).refusedWith(http.StatusTooManyRequests, "temporarily_unavailable", limit.ErrRateExceeded)
			end(t, p, stolen)
			o.introspect(t, latest.token()).inactive(revocation.ErrTokenRevoked)
		})
	}
}

func TestALeakedTokenDoesNotUseUpThePublicClientsRate(t *testing.T) {
	for name, leak := range map[string]func(*testing.T, *party, *pagestest.Browser) (use func()){
		"an access token": func(t *testing.T, p *party, b *pagestest.Browser) func() {
			held := p.delegate(t, b, "resource", news).token()
			return func() { p.request("/revoke", "token", held).send(t).ok() }
		},
		"a refresh token without its key": func(t *testing.T, p *party, b *pagestest.Browser) func() {
			held := p.delegate(t, b, "resource", news).text("refresh_token")
			return func() { p.withoutKey().refresh(held).send(t).refused("invalid_grant", grant.ErrKeyNotProved) }
		},
		"a refresh token that has been replaced": func(t *testing.T, p *party, b *pagestest.Browser) func() {
			held := p.withoutKey().delegate(t, b, "resource", news).text("refresh_token")
			p.withoutKey().refresh(held).send(t).ok()
			return func() { p.refresh(held).send(t).refused("invalid_grant", token.ErrReused) }
		},
		"a revoked refresh token": func(t *testing.T, p *party, b *pagestest.Browser) func() {
			held := p.withoutKey().delegate(t, b, "resource", news).text("refresh_token")
			p.request("/revoke", "token", held).send(t).ok()
			return func() { p.refresh(held).send(t).refused("invalid_grant", revocation.ErrTokenRevoked) }
		},
		"a used code with its verifier": func(t *testing.T, p *party, b *pagestest.Browser) func() {
			code := b.Allow(t, p.url("resource", news))
			p.redeem(code).send(t).ok()
			p.w.advance(time.Minute)
			return func() { p.redeem(code).send(t).refused("invalid_grant", grant.ErrCodeExpired) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			o := newOffice(t, stoppedClock)
			p := o.cli()
			p.key = o.newKey()
			use := leak(t, p, o.browser())
			for range pastTheRate {
				use()
			}
			p.delegate(t, o.browser(), "resource", news)
			if written := strings.Count(o.log.String(), `"msg":"revoked"`); written > 1 {
				t.Errorf("one revocation was written %d times", written)
			}
		})
	}
}

func TestConsentPageNamesTheRedirectHostInASCII(t *testing.T) {
	o := newOffice(t)
	o.admitForeign()
	const cyrillic = "https://%D0%B0pp.test/callback"
	p := &party{w: o.world, clientID: o.web.URL + "/partner/twin"}
	o.publish("/partner/twin", object{"client_id": p.clientID, "redirect_uris": []string{cyrillic}})
	b := o.browser()
	says(t, b.Get(t, p.url("resource", news, "redirect_uri", cyrillic)), "Returns to xn--pp-6kc.test")
	says(t, b.Get(t, p.url("resource", payments, "redirect_uri", cyrillic)), "Go back to xn--pp-6kc.test")
}

// Entity Profiles 3.1.6 and 8.1.
func TestAPublicClientIsNoService(t *testing.T) {
	o := newOffice(t)
	o.editResource("shop/news", func(r *v1alpha1.ProtectedResource) { r.Spec.Access[0].When = `!("service" in actor.profiles)` })
	p := o.cli()
	first := p.delegate(t, o.browser(), "resource", news)
	has(t, first.claims(), object{"client_profile": nil})
	p.refresh(first.renewal()).send(t).ok()
	o.gateway().self("resource", news).send(t).refused("actor_unauthorized", policy.ErrWhen)
}
