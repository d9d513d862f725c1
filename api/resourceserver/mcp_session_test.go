package resourceserver_test

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
)

// mcpServer serves the session "secret" by both of MCP's transports, and answers a POST with the ID that it was sent.
func mcpServer(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodGet {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, "event: endpoint\ndata: /?session")
		fmt.Fprint(w, "id=secret\n\n")
		w.(http.Flusher).Flush()
		<-r.Context().Done()
		return
	}
	w.Header().Set(mcp.SessionHeader, "secret")
	fmt.Fprint(w, cmp.Or(r.Header.Get(mcp.SessionHeader), r.FormValue("sessionid")))
}

// mcpRequest is a pod's request to orders, with the session's ID in its header if there is one.
func (s *shop) mcpRequest(t *testing.T, pod, method, target, session string) *http.Request {
	r := httptest.NewRequestWithContext(t.Context(), method, orders+target, nil)
	must(s.Pod("shop/"+pod).Headers(t.Context(), workload.HeadersRequest{Method: method, URL: orders + target})).Set(r.Header)
	r.Header.Set("Accept", "application/json, text/event-stream")
	if session != "" {
		r.Header.Set(mcp.SessionHeader, session)
	}
	return r
}

func (s *shop) postMCP(t *testing.T, handler http.Handler, pod, target, session string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	handler.ServeHTTP(w, s.mcpRequest(t, pod, http.MethodPost, target, session))
	return w
}

func wantSession(t *testing.T, w *httptest.ResponseRecorder) {
	t.Helper()
	if w.Code != http.StatusOK || w.Body.String() != "secret" {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
}

func TestProtectKeepsASessionToItsOwnSubject(t *testing.T) {
	s := newShop(t, "", workloadNamed("thief", ""))
	s.doors(resourceserver.Config{}, func(t *testing.T, v *resourceserver.Verifier) {
		handler := v.Protect(http.HandlerFunc(mcpServer))
		nested := v.Protect(v.Protect(http.HandlerFunc(mcpServer), resourceserver.Scopes("orders.read")))

		bound := s.postMCP(t, nested, "checkout", "/", "").Header().Get(mcp.SessionHeader)
		for _, h := range []http.Handler{handler, nested} {
			w := s.postMCP(t, h, "checkout", "/", bound)
			wantSession(t, w)
			if again := w.Header().Get(mcp.SessionHeader); again != bound {
				t.Errorf("the session %s has become %s", bound, again)
			}
		}
		refused(t, s.postMCP(t, handler, "thief", "/", bound), http.StatusNotFound, "no such session")
		refused(t, s.postMCP(t, handler, "thief", "/", "secret"), http.StatusNotFound, "no such session")

		server := httptest.NewServer(handler)
		defer server.Close()
		r := s.mcpRequest(t, "checkout", http.MethodGet, "/", "")
		r.Header.Set("Accept", "*/*") // as fetch sends by default
		r.RequestURI = ""
		r.URL = must(url.Parse(server.URL))
		stream, err := server.Client().Do(r)
		if err != nil {
			t.Fatal(err)
		}
		defer stream.Body.Close()
		var target string
		must(fmt.Fscanf(bufio.NewReader(stream.Body), "event: endpoint\ndata: %s\n", &target))
		wantSession(t, s.postMCP(t, handler, "checkout", target, ""))
		refused(t, s.postMCP(t, handler, "thief", target, ""), http.StatusNotFound, "no such session")
		refused(t, s.postMCP(t, handler, "thief", "/?sessionid=secret", ""), http.StatusNotFound, "no such session")
	})
}

func TestStandaloneReplicasShareSessionsByTheirKey(t *testing.T) {
	s := newShop(t, "")
	replica := func(letter string) http.Handler {
		return s.outside(resourceserver.Config{SessionKey: bytes.Repeat([]byte(letter), 32)}).Protect(http.HandlerFunc(mcpServer))
	}
	bound := s.postMCP(t, replica("a"), "checkout", "/", "").Header().Get(mcp.SessionHeader)
	wantSession(t, s.postMCP(t, replica("a"), "checkout", "/", bound))
	refused(t, s.postMCP(t, replica("b"), "checkout", "/", bound), http.StatusNotFound, "no such session")

	_, err := resourceserver.NewStandalone(resourceserver.Config{Issuer: "https://as.example", Resource: orders, SessionKey: []byte("short")})
	if !strings.Contains(fmt.Sprint(err), "SessionKey must have at least 32 bytes") {
		t.Errorf("got %v", err)
	}
}
