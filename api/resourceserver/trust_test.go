package resourceserver_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

func TestATokenEndsWithItsTrustedIssuerAtTheAPIAndAtTheSocket(t *testing.T) {
	remove := func(server string) string {
		before, _, _ := strings.Cut(server, "spec:")
		return before + "spec: {}"
	}
	replace := func(server string) string { return strings.Replace(server, "login.example", "other.example", 1) }
	for name, test := range map[string]struct {
		edit          func(server string) string
		spec, refusal string
	}{
		"removed":         {edit: remove, refusal: "has been revoked"},
		"replaced":        {edit: replace, refusal: "has been revoked"},
		"an opaque token": {edit: remove, spec: "tokenFormat: Opaque", refusal: "invalid_token"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t, test.spec)
			idToken := s.provider.Sign(jwttest.Object{"typ": "JWT"}, jwttest.Object{
				"iss": "https://login.example", "sub": "ada", "aud": "app", "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
			})
			forAda := workload.TokenRequest{Resource: []string{orders}, SubjectToken: idToken}
			itself := workload.TokenRequest{Resource: []string{orders}}
			checkout, api := s.Pod("shop/checkout"), s.inPod("orders")
			own := must(checkout.Token(t.Context(), itself))
			held := s.request("checkout", orders, workload.HeadersRequest{AccessToken: must(checkout.Token(t.Context(), forAda)).AccessToken})
			accepted(t, serve(api, held))

			documents := s.documents(test.spec)
			documents[0] = test.edit(documents[0])
			s.Replace(documents...)
			devtest.Eventually(t, func() error { return answered(serve(api, s.again(held)), http.StatusUnauthorized, test.refusal) })
			// The token has minutes to live, so only the news of its end can take it out of the cache.
			devtest.Eventually(t, func() error {
				_, err := checkout.Token(t.Context(), forAda)
				if err == nil {
					return errors.New("the socket still gives the token")
				}
				if refusal := new(workload.Error); !errors.As(err, &refusal) || refusal.Code != "invalid_request" || !strings.Contains(refusal.Description, "trusted") {
					return fmt.Errorf("the socket refuses for another cause: %w", err)
				}
				return nil
			})
			if must(checkout.Token(t.Context(), itself)).AccessToken != own.AccessToken {
				t.Error("the pod's own token was replaced")
			}
		})
	}
}
