package external_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/health"
)

// wantAnswer checks the status of a GET, and that the answer has a phrase.
func wantAnswer(t *testing.T, via http.RoundTripper, url string, status int, phrase string) {
	t.Helper()
	response, err := via.RoundTrip(must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))(t))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if body := string(must(io.ReadAll(response.Body))(t)); response.StatusCode != status || !strings.Contains(body, phrase) {
		t.Errorf("%s: want %d with %q, got %s: %s", url, status, phrase, response.Status, body)
	}
}

// showingAuthorization starts an API that answers with the Authorization header in brackets, and returns its URL.
func showingAuthorization(t *testing.T) string {
	listener, url := listen(t)
	show := func(w http.ResponseWriter, r *http.Request) { fmt.Fprintf(w, "[%s]", r.Header.Get("Authorization")) }
	serve(t, proxy.Server{Handler: http.HandlerFunc(show)}, listener)
	return url
}

func TestAPodWithAClientAtEachServerNeedNotNameOne(t *testing.T) {
	t.Parallel()
	const ours, theirs, several = "[DPoP eyJ", "[DPoP theirs]", "several OAuthClients select this pod"
	listener, plainOrders := listen(t)
	orders := strings.Replace(plainOrders, "http:", "https:", 1) // Only mutual TLS can reach it.
	mixed, undeclared := showingAuthorization(t), showingAuthorization(t)
	partner := newScripted(t)
	documents := []string{
		workloadOf("shop", "checkout"), workloadOf("shop", "orders"),
		declare("AuthorizationServer", "default", "resourceOwners: [{namespace: shop, prefixes: ['%s', '%s']}]", orders, mixed),
		declare("ProtectedResource", "shop/orders", "resource: '%s', scopes: [read], servedBy: [orders], access: [{clients: [{name: checkout}]}]", orders),
		declare("ProtectedResource", "shop/outer", "resource: '%s', urls: ['%[1]s/both'], scopes: [read], access: [{clients: [{name: checkout}]}]", mixed),
		declare("AuthorizationServer", "partner", "issuer: '%s', external: {caBundle: %q}, resourceOwners: [{namespace: shop, prefixes: ['%s']}]",
			partner.URL, caOfWeb(partner.Server), mixed),
		declare("OAuthClient", "shop/booking", "authorizationServer: partner, workload: {serviceAccounts: [checkout]}"),
		declare("ProtectedResource", "shop/trips", "authorizationServer: partner, resource: '%s/trips', urls: ['%[1]s/both']", mixed),
	}
	env := devtest.Start(t, documents...)
	protect(t, env, "shop/orders", listener, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "served") })
	socket, out := env.Pod(podName), outboundOf(t, env, podName)
	library := &workload.Transport{Socket: socket}
	defer library.CloseIdleConnections()
	ready := func() error {
		return health.NewReadiness(health.Config{Socket: socket, Outbound: true, Log: quiet}).Check(t.Context())
	}

	for _, via := range []http.RoundTripper{out, library} {
		wantAnswer(t, via, mixed+"/orders", http.StatusOK, ours)
		wantAnswer(t, via, mixed+"/trips/7", http.StatusOK, theirs)
	}
	wantAnswer(t, library, orders, http.StatusOK, "served")
	wantAnswer(t, out, plainOrders, http.StatusOK, "served")
	wantAnswer(t, out, undeclared, http.StatusOK, "[]")
	wantAnswer(t, out, mixed+"/both", http.StatusForbidden, several)
	devtest.Eventually(t, ready)

	// What is known of the outer resource must not be kept for the paths of the other server's.
	if found := must(socket.Locate(t.Context(), workload.LocateRequest{URL: mixed + "/orders/7"}))(t); found.Within != "/orders/" {
		t.Errorf("got %+v", found)
	}
	trips := workload.TokenRequest{Resource: []string{mixed + "/trips"}}
	if token := must(socket.Token(t.Context(), trips))(t); token.AccessToken != "theirs" {
		t.Errorf("got %+v", token)
	}
	// A resource that is named goes before the URL.
	if headers := must(socket.Headers(t.Context(), workload.HeadersRequest{Method: http.MethodGet, URL: mixed, TokenRequest: trips}))(t); headers.Authorization != "DPoP theirs" {
		t.Errorf("got %+v", headers)
	}
	for _, unclear := range []workload.TokenRequest{
		{Resource: []string{orders, mixed + "/trips"}},
		{Resource: []string{undeclared}},
		{Resource: trips.Resource, SubjectToken: "adas", RequestedTokenType: typeIDJAG},
	} {
		_, err := socket.Token(t.Context(), unclear)
		wantRefusal(t, err, 400, "invalid_request", several)
	}
	named := &workload.Transport{Socket: socket, Token: workload.TokenRequest{Client: "checkout"}}
	defer named.CloseIdleConnections()
	wantAnswer(t, named, mixed+"/trips/7", http.StatusOK, ours)

	// A second client at the partner's server leaves only that server's APIs in doubt.
	env.Replace(append(documents, declare("OAuthClient", "shop/spare", "authorizationServer: partner, workload: {serviceAccounts: [checkout]}"))...)
	devtest.Eventually(t, func() error {
		if _, err := socket.Token(t.Context(), trips); err == nil || !strings.Contains(err.Error(), several) {
			return fmt.Errorf("with two clients at the server, the error is %w", err)
		}
		return nil
	})
	wantAnswer(t, out, plainOrders, http.StatusOK, "served")

	// Nor does a client that is not Ready stop the calls that do not need it.
	env.Replace(append(documents, declare("OAuthClient", "shop/spare", "authorizationServer: absent, workload: {serviceAccounts: [checkout]}"))...)
	devtest.Eventually(t, func() error {
		_, err := socket.Token(t.Context(), trips)
		return err
	})
	wantAnswer(t, out, showingAuthorization(t), http.StatusOK, "[]")

	// With two clients at each server, no call could be made.
	env.Replace(append(documents,
		declare("OAuthClient", "shop/spare", "authorizationServer: partner, workload: {serviceAccounts: [checkout]}"),
		declare("OAuthClient", "shop/twin", "workload: {serviceAccounts: [checkout]}"))...)
	devtest.Eventually(t, func() error {
		if err := ready(); !errors.Is(err, health.ErrWhichOne) {
			return fmt.Errorf("the proxy's problem is %w", err)
		}
		return nil
	})

	env.Replace(append(documents, declare("InstanceRevocation", "shop/r", "podName: checkout"))...)
	devtest.Eventually(t, func() error {
		if _, err := socket.Locate(t.Context(), workload.LocateRequest{URL: undeclared}); err == nil || !strings.Contains(err.Error(), "InstanceRevocation") {
			return fmt.Errorf("a revoked pod's error is %w", err)
		}
		return nil
	})
}

func TestATokenIsProvedWithTheKeyThatItNames(t *testing.T) {
	t.Parallel()
	partner := newScripted(t)
	env := devtest.Start(t, workloadOf("shop", "checkout"), partnerAt(t, partner.URL, caOfWeb(partner.Server)))
	socket, checkout := env.Pod(podName), as(t, env, "checkout").KeyThumbprint
	bound := jwttest.NewKey(t, "ES256").Sign(object{"typ": "at+jwt"}, object{"iss": partner.URL, "cnf": object{"jkt": checkout}})
	for route, prove := range map[string]func(client, token string) (string, error){
		"headers": func(client, token string) (string, error) {
			request := workload.HeadersRequest{Method: http.MethodGet, URL: api, AccessToken: token}
			request.Client = client
			headers, err := socket.Headers(t.Context(), request)
			if err != nil {
				return "", err
			}
			return headers.DPoP, nil
		},
		"proof": func(client, token string) (string, error) {
			proof, err := socket.Proof(t.Context(), workload.ProofRequest{Client: client, Method: http.MethodGet, URL: api, AccessToken: token})
			if err != nil {
				return "", err
			}
			return proof.Proof, nil
		},
	} {
		t.Run(route, func(t *testing.T) {
			_, err := prove("booking", bound)
			wantRefusal(t, err, 400, "invalid_request", "bound to the pod's key for OAuthClient checkout, and not for booking")
			for _, tc := range []struct{ client, token, key string }{
				{token: bound, key: checkout},
				{client: "checkout", token: bound, key: checkout},
				{token: "opaque", key: as(t, env, "booking").KeyThumbprint},
			} {
				expected := dpop.Expected{Method: http.MethodGet, URLs: []string{api}, AccessToken: tc.token, Now: time.Now()}
				if proof := must(dpop.Verify([]string{must(prove(tc.client, tc.token))(t)}, expected))(t); proof.Thumbprint() != tc.key {
					t.Errorf("%+v: the proof has the key %s", tc, proof.Thumbprint())
				}
			}
		})
	}
}
