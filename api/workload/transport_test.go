package workload_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
)

// echoAgent puts what it was asked into the headers that it gives. internal/proxy tests a Transport with the real one.
func echoAgent(n int64, w http.ResponseWriter, r *http.Request) {
	var asked workload.HeadersRequest
	_ = json.NewDecoder(r.Body).Decode(&asked)
	_ = json.NewEncoder(w).Encode(map[string]string{
		"Authorization": "DPoP for-" + asked.SubjectToken, "DPoP": fmt.Sprint(n, " ", asked.Method, " ", asked.URL),
		"Nonce": asked.Nonce, "OAuth-Client-Attestation": "attested",
	})
}

// serveHeaders is serve for a node agent that finds no pod at any URL, and counts only the other requests.
func serveHeaders(t *testing.T, answer func(n int64, w http.ResponseWriter, r *http.Request)) {
	var calls atomic.Int64
	serve(t, func(_ int64, w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == workload.PathLocate {
			fmt.Fprint(w, "{}")
			return
		}
		answer(calls.Add(1), w, r)
	})
}

func api(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func report(w http.ResponseWriter, r *http.Request) {
	fmt.Fprintf(w, "%s|%s|%s", r.Header.Get("Authorization"), r.Header.Get("DPoP"), r.Header.Get("OAuth-Client-Attestation"))
}

func request(t *testing.T, method, url string, body io.Reader) *http.Request {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), method, url, body)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// expect compares an answer, as its status and body.
func expect(t *testing.T, transport *workload.Transport, r *http.Request, want string) {
	t.Helper()
	response, err := (&http.Client{Transport: transport}).Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	if got := fmt.Sprint(response.StatusCode, " ", string(body)); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if r.Header.Get("DPoP") != "" || response.Request.Header.Get("DPoP") != "" {
		t.Error("the caller can see the credentials")
	}
}

func TestTransportAddsAllTheAgentsHeaders(t *testing.T) {
	serveHeaders(t, echoAgent)
	url, transport := api(t, report), &workload.Transport{}
	r := request(t, http.MethodPut, url+"/a?secret=1", nil)
	r.Host = "elsewhere.example"
	expect(t, transport, r, "200 DPoP for-|1 PUT "+url+"/a|attested")
	expect(t, transport, r.WithContext(workload.WithSubjectToken(t.Context(), "alice")), "200 DPoP for-alice|2 PUT "+url+"/a|attested")
}

type trackedBody struct {
	io.Reader
	closed bool
}

func (b *trackedBody) Close() error { b.closed = true; return nil }

func TestTransportSendsNothingWithoutAToken(t *testing.T) {
	serve(t, refuse(400, "invalid_target"))
	url := api(t, func(http.ResponseWriter, *http.Request) { t.Error("the request was sent") })
	body := &trackedBody{Reader: strings.NewReader("x")}
	r := request(t, http.MethodPost, url, body)
	_, err := new(workload.Transport).RoundTrip(r) //nolint:bodyclose // There is no response.
	if refusal, ok := errors.AsType[*workload.Error](err); !ok || refusal.Code != "invalid_target" || !body.closed {
		t.Errorf("got %v, with the body closed: %t", err, body.closed)
	}
	_, err = new(workload.Transport).RoundTrip(r.WithContext(workload.WithSubjectToken(t.Context(), ""))) //nolint:bodyclose // Nor here.
	if !errors.Is(err, workload.ErrEmptySubjectToken) {
		t.Errorf("with an empty subject token, got %v", err)
	}
}

func TestTransportRefusesTheHeadersThatOnlyTheProxyReads(t *testing.T) {
	serveHeaders(t, echoAgent)
	var calls atomic.Int64
	url := api(t, func(http.ResponseWriter, *http.Request) { calls.Add(1) })
	contexts := map[string]context.Context{
		"WithSubjectToken": workload.WithSubjectToken(t.Context(), "alice"),
		"WithScopes":       workload.WithScopes(t.Context(), "orders.read"),
		"WithAgent":        workload.WithAgent(t.Context(), "researcher"),
	}
	for name, needed := range map[string]string{
		"Lanyard-Subject-Token": "WithSubjectToken",
		"Lanyard-Scope":         "WithScopes",
		"Lanyard-Agent":         "WithAgent",
		"lanyard_agent":         "WithAgent",
	} {
		for given, ctx := range contexts {
			body := &trackedBody{Reader: strings.NewReader("x")}
			r := request(t, http.MethodPost, url, body).WithContext(ctx)
			r.Header[name] = []string{"secret"}
			if given == needed {
				r.Body = http.NoBody
				expect(t, &workload.Transport{}, r, "200 ")
				continue
			}
			before := calls.Load()
			_, err := new(workload.Transport).RoundTrip(r) //nolint:bodyclose // There is no response.
			if !errors.Is(err, workload.ErrProxyHeader) || !strings.HasSuffix(err.Error(), needed) || strings.Contains(err.Error(), "secret") {
				t.Errorf("%s, after %s: got %v", name, given, err)
			}
			if calls.Load() != before || !body.closed {
				t.Errorf("%s, after %s: the request was sent, or its body left open", name, given)
			}
		}
	}
}

func TestTransportSendsTheSubjectTokenInNoSpelling(t *testing.T) {
	serveHeaders(t, echoAgent)
	check := func(_ http.ResponseWriter, r *http.Request) {
		if strings.Contains(fmt.Sprint(r.Header), "secret") {
			t.Errorf("the subject token left the pod: %v", r.Header)
		}
	}
	away := api(t, check)
	home := api(t, func(w http.ResponseWriter, r *http.Request) {
		check(w, r)
		http.Redirect(w, r, away, http.StatusTemporaryRedirect)
	})
	for _, name := range []string{"Lanyard-Subject-Token", "lanyard-subject-token", "Lanyard_Subject_Token"} {
		r := request(t, http.MethodGet, home, nil).WithContext(workload.WithSubjectToken(t.Context(), "alice"))
		r.Header[name] = []string{"secret"}
		expect(t, &workload.Transport{}, r, "200 ")
	}
}

func demand(w http.ResponseWriter, nonce string) {
	w.Header().Set("DPoP-Nonce", nonce)
	w.Header().Set("WWW-Authenticate", `Bearer realm="x", DPoP algs="ES256", error="use_dpop_nonce"`)
	w.WriteHeader(http.StatusUnauthorized)
}

func TestTransportFollowsNonces(t *testing.T) {
	serveHeaders(t, echoAgent)
	var calls atomic.Int64
	url := api(t, func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		if want := r.URL.Query().Get("want"); r.Header.Get("Nonce") != want {
			demand(w, want)
			return
		}
		w.Header().Set("DPoP-Nonce", r.URL.Query().Get("next"))
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	})
	transport := &workload.Transport{}
	for _, step := range []struct {
		name, query string
		body        io.Reader
		want        string
		calls       int64
	}{
		{"no body", "want=a", nil, "200 ", 2},
		{"a remembered nonce", "want=a&next=b", nil, "200 ", 1},
		{"a nonce that came with a success", "want=b", nil, "200 ", 1},
		{"a body that can be read again", "want=c", strings.NewReader("again"), "200 again", 2},
		{"a body that cannot", "want=d", io.MultiReader(strings.NewReader("once")), "401 ", 1},
		{"the caller's own second try", "want=d", io.MultiReader(strings.NewReader("once")), "200 once", 1},
		{"a malformed nonce", "want=e+f", nil, "401 ", 1},
		{"the last good nonce", "want=d", nil, "200 ", 1},
	} {
		calls.Store(0)
		expect(t, transport, request(t, http.MethodPost, url+"?"+step.query, step.body), step.want)
		if calls.Load() != step.calls {
			t.Errorf("%s took %d requests, want %d", step.name, calls.Load(), step.calls)
		}
	}
	other := api(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Header.Get("Nonce")) })
	expect(t, transport, request(t, http.MethodGet, other, nil), "200 ")
}

func TestTransportRepeatsOnlyForANonceAndNotForEver(t *testing.T) {
	serveHeaders(t, echoAgent)
	var calls atomic.Int64
	url := api(t, func(w http.ResponseWriter, r *http.Request) {
		if nonce := fmt.Sprint(calls.Add(1)); r.URL.Path == "/never" {
			demand(w, nonce)
		} else {
			w.Header().Set("DPoP-Nonce", nonce)
			w.Header().Set("WWW-Authenticate", `DPoP error="invalid_token"`)
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	for path, want := range map[string]int64{"/never": 3, "/invalid": 1} {
		calls.Store(0)
		expect(t, &workload.Transport{}, request(t, http.MethodGet, url+path, nil), "401 ")
		if calls.Load() != want {
			t.Errorf("%s took %d requests, want %d", path, calls.Load(), want)
		}
	}
}

func TestTransportKeepsCredentialsFromARedirectsOtherHost(t *testing.T) {
	serveHeaders(t, echoAgent)
	hop := func(w http.ResponseWriter, r *http.Request) {
		if _, to, ok := strings.Cut(r.URL.RawQuery, "to="); ok {
			http.Redirect(w, r, to, http.StatusTemporaryRedirect)
			return
		}
		report(w, r)
	}
	home, away := api(t, hop), api(t, hop)
	transport := &workload.Transport{Token: workload.TokenRequest{Resource: []string{home}}}
	expect(t, transport, request(t, http.MethodGet, home+"?to=/moved", nil), "200 DPoP for-|2 GET "+home+"/moved|attested")
	for _, to := range []string{away, away + "?to=" + away, away + "?to=" + home, away + "?to=" + home + "?to=" + home} {
		r := request(t, http.MethodGet, home+"?to="+to, nil)
		r.Header.Set("Authorization", "which net/http would pass to another port")
		expect(t, transport, r, "200 ||")
	}
}

func TestTransportWaitsForTheAgent(t *testing.T) {
	serveHeaders(t, func(n int64, w http.ResponseWriter, r *http.Request) {
		if n < 3 {
			panic(http.ErrAbortHandler)
		}
		echoAgent(n, w, r)
	})
	url := api(t, report)
	expect(t, &workload.Transport{}, request(t, http.MethodGet, url, nil), "200 DPoP for-|3 GET "+url+"/|attested")
}

func TestTransportRepeatsOnceWithAnotherToken(t *testing.T) {
	for name, test := range map[string]struct {
		method, challenge string
		// replacement is what the agent gives for a refused token. With none it refuses.
		replacement, want string
	}{
		"a POST":          {"POST", `DPoP error="invalid_token"`, "new", "401 1 DPoP old"},
		"another token":   {"GET", `DPoP algs="ES256", error="invalid_token"`, "new", "401 2 DPoP new"},
		"the same token":  {"GET", `DPoP error="invalid_token"`, "old", "401 1 DPoP old"},
		"no token":        {"GET", `DPoP error="invalid_token"`, "", "401 1 DPoP old"},
		"another refusal": {"GET", `DPoP error="invalid_dpop_proof"`, "new", "401 1 DPoP old"},
	} {
		t.Run(name, func(t *testing.T) {
			serveHeaders(t, func(n int64, w http.ResponseWriter, r *http.Request) {
				var asked workload.HeadersRequest
				_ = json.NewDecoder(r.Body).Decode(&asked)
				switch {
				case n == 1 && asked.RefusedToken == "":
					fmt.Fprint(w, `{"Authorization": "DPoP old"}`)
				case n != 2 || asked.RefusedToken != "old":
					t.Errorf("call %d to the agent has %+v", n, asked)
				case test.replacement == "":
					w.WriteHeader(http.StatusForbidden)
				default:
					fmt.Fprintf(w, `{"Authorization": "DPoP %s"}`, test.replacement)
				}
			})
			var calls atomic.Int32
			url := api(t, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("WWW-Authenticate", test.challenge)
				w.WriteHeader(http.StatusUnauthorized)
				fmt.Fprint(w, calls.Add(1), " ", r.Header.Get("Authorization"))
			})
			expect(t, &workload.Transport{}, request(t, test.method, url, nil), test.want)
		})
	}
}
