package resourceserver_test

import (
	"net/http"
	"net/http/httptest"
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
	for _, format := range []string{"JWT", "Opaque"} {
		t.Run(format, func(t *testing.T) {
			s := newShop(t, "verification: Online, tokenFormat: "+format)
			refused(t, serve(s.inPod("orders"), madeUp("x")), 401, "has the form of none")
			s.doors(resourceserver.Config{Online: true, UnknownCallerRate: 1}, func(t *testing.T, v *resourceserver.Verifier) {
				accepted(t, serve(v, s.get(orders)))
				good := []*http.Request{s.get(orders), s.get(orders), s.get(orders), s.get(orders), s.get(orders)}
				devtest.Eventually(t, func() error {
					answers := make(chan error)
					for range 100 {
						go func() { answers <- answered(serve(v, madeUp("lya_"+oauth.NewSecret())), 503, "cannot be asked") }()
					}
					err := <-answers
					for range 99 {
						if next := <-answers; next == nil {
							err = nil
						}
					}
					return err
				})
				for _, r := range good {
					accepted(t, serve(v, r))
				}
				refused(t, serve(v, bearing("lya_"+oauth.NewSecret())), 401, "only with the DPoP scheme")
			})
		})
	}
}
