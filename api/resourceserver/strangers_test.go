package resourceserver_test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func TestStrangersHaveALimitOfTheirOwn(t *testing.T) {
	key := must(jwt.GenerateSigner(jwt.ES256))
	madeUp := func(token string) *http.Request {
		r := httptest.NewRequest(http.MethodGet, orders, nil)
		r.Header.Set("Authorization", "DPoP "+token)
		r.Header.Set("DPoP", must(dpop.Sign(key, dpop.Request{Method: http.MethodGet, URL: orders, AccessToken: token}, time.Now())))
		return r
	}
	// flood returns nil if any of its requests meets the limit. They are signed first, so that they arrive together.
	flood := func(verifiers []*resourceserver.Verifier) error {
		requests, answers := make([]*http.Request, 100), make([]error, 100)
		for n := range requests {
			requests[n] = madeUp("lya_" + oauth.NewSecret())
		}
		var sent sync.WaitGroup
		for n, r := range requests {
			sent.Go(func() { answers[n] = answered(serve(verifiers[n%len(verifiers)], r), 503, "cannot be asked") })
		}
		if sent.Wait(); slices.Contains(answers, nil) {
			return nil
		}
		return answers[0]
	}
	for _, format := range []string{"JWT", "Opaque"} {
		t.Run(format, func(t *testing.T) {
			s := newShop(t, "verification: Online, tokenFormat: "+format)
			refused(t, serve(s.inPod("orders"), madeUp("x")), 401, "has the form of none")
			for door, verifiers := range map[string][]*resourceserver.Verifier{
				// One has 32 connections to the agent, which are too few to use up its burst of 50 on a slow machine.
				"socket":     {s.inPod("orders"), s.inPod("orders"), s.inPod("orders")},
				"standalone": {s.outside(resourceserver.Config{Online: true, UnknownCallerRate: 1})},
			} {
				t.Run(door, func(t *testing.T) {
					v := verifiers[0]
					accepted(t, serve(v, s.get(orders)))
					good := []*http.Request{s.get(orders), s.get(orders), s.get(orders), s.get(orders), s.get(orders)}
					devtest.Eventually(t, func() error { return flood(verifiers) })
					for _, r := range good {
						accepted(t, serve(v, r))
					}
					refused(t, serve(v, bearing("lya_"+oauth.NewSecret())), 401, "only with the DPoP scheme")
				})
			}
		})
	}
}
