package proxy_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
)

// The node agent hears that an opaque token has ended. Where it has not, the API's refusal must lead past that token.
func TestACallerGetsPastACachedTokenThatHasEnded(t *testing.T) {
	s := newShop(t)
	provider := jwttest.NewKey(t, jwt.ES256)
	distrusting := devtest.Shop(s.orders, s.stock)
	distrusting[1] += "\n  tokenFormat: Opaque"
	trusting := slices.Clone(distrusting)
	trusting[0] = strings.Replace(trusting[0], "spec: {", fmt.Sprintf("spec: {trustedIssuers: [{name: corp, issuer: 'https://login.example', keys: {jwks: %q}, "+
		"audiences: [{value: app, clients: [{namespace: shop, name: checkout}]}]}], ", jwttest.JSON(t, provider.Set())), 1)
	var arrivals atomic.Int32
	var unwelcome atomic.Value // an Authorization header that the API refuses
	in := s.inbound("orders", app(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get(proxy.HeaderSubjectToken)) }))
	run(t, proxy.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		arrivals.Add(1)
		if r.Header.Get("Authorization") == unwelcome.Load() {
			w.Header().Set("WWW-Authenticate", `DPoP error="invalid_token"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		in.ServeHTTP(w, r)
	})}, s.listeners["orders"])
	signIn := func(user string) string {
		return provider.Sign(jwttest.Object{"typ": "JWT"}, jwttest.Object{
			"iss": "https://login.example", "sub": user, "aud": "app", "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(), "nonce": rand.Text(),
		})
	}
	// trust declares the issuer, and waits until the API has heard of that.
	trust := func(t *testing.T) {
		s.Replace(trusting...)
		client := s.clientOf("checkout", nil)
		devtest.Eventually(t, func() error {
			if a := do(t, client, newRequest(workload.WithSubjectToken(t.Context(), signIn("probe")), http.MethodGet, s.orders, "")); a.status != http.StatusOK {
				return fmt.Errorf("the API answers %d", a.status)
			}
			return nil
		})
		arrivals.Store(0)
	}
	// awaitEnd waits until the socket gives no token for a user, though nobody has told it of a refusal.
	awaitEnd := func(t *testing.T, idToken string) {
		request := workload.HeadersRequest{Method: http.MethodGet, URL: s.orders, TokenRequest: workload.TokenRequest{SubjectToken: idToken}}
		devtest.Eventually(t, func() error {
			if _, err := s.Pod("shop/checkout").Headers(t.Context(), request); err == nil {
				return errors.New("the socket still gives the token")
			}
			return nil
		})
		arrivals.Store(0)
	}

	s.callers(func(t *testing.T, client *http.Client) {
		user := strings.ReplaceAll(strings.ToLower(t.Name()), "/", "-")
		idToken := signIn(user)
		call := func(idToken string) *http.Request {
			return newRequest(workload.WithSubjectToken(t.Context(), idToken), http.MethodGet, s.orders, "", proxy.HeaderSubjectToken, idToken)
		}
		trust(t)
		first := do(t, client, call(idToken)).is(t, http.StatusOK).body
		s.Replace(distrusting...)
		awaitEnd(t, idToken)
		trust(t)
		post := call(idToken)
		post.Method = http.MethodPost
		second := do(t, client, post).is(t, http.StatusOK).body
		if second == first || arrivals.Load() != 1 {
			t.Errorf("the ended token was not replaced, or it took %d requests", arrivals.Load())
		}
		unwelcome.Store("DPoP " + second)
		if third := do(t, client, call(idToken)).is(t, http.StatusOK).body; third == second || arrivals.Load() != 3 {
			t.Errorf("the refused token was not replaced, or it took %d requests in all", arrivals.Load())
		}

		// With the user revoked there is no new token, and the next call does not reach the API.
		idToken = signIn(user)
		do(t, client, call(idToken)).is(t, http.StatusOK)
		s.Replace(append(trusting, strings.Replace(revokeCheckout, "podName: checkout", "subject: 'corp:"+user+"'", 1))...)
		awaitEnd(t, idToken)
		var refusal string
		if response, err := client.Do(call(idToken)); err != nil {
			refusal = err.Error()
		} else {
			defer response.Body.Close()
			refusal = string(must(io.ReadAll(response.Body)))
		}
		if !strings.Contains(refusal, "an InstanceRevocation names its subject") || arrivals.Load() != 0 {
			t.Errorf("got %s, after %d requests", refusal, arrivals.Load())
		}
	})
}
