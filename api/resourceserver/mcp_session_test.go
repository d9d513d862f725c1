package resourceserver_test

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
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
	})
}

// openStream sends a GET of checkout's to a handler, as fetch does by default, and leaves the answer open.
func (s *shop) openStream(t *testing.T, handler http.Handler) *http.Response {
	t.Helper()
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	r := s.mcpRequest(t, "checkout", http.MethodGet, "/", "")
	r.Header.Set("Accept", "*/*")
	r.Header.Set("Accept-Encoding", "gzip, br")
	r.RequestURI = ""
	r.URL = must(url.Parse(server.URL))
	stream, err := server.Client().Do(r)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { stream.Body.Close() })
	return stream
}

// gzipWriter compresses an answer, as a middleware does.
type gzipWriter struct {
	http.ResponseWriter
	compressed *gzip.Writer
}

func (w gzipWriter) Write(p []byte) (int, error) { return w.compressed.Write(p) }

func (w gzipWriter) Flush() {
	_ = w.compressed.Flush()
	w.ResponseWriter.(http.Flusher).Flush()
}

// gzipStreams compresses what a handler answers to a GET, and says that it has used the coding.
func gzipStreams(coding string, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			next(w, r)
			return
		}
		w.Header().Set("Content-Encoding", coding)
		compressed := gzip.NewWriter(w)
		defer compressed.Close()
		next(gzipWriter{ResponseWriter: w, compressed: compressed}, r)
	}
}

func TestProtectKeepsTheSessionOfAStreamToItsOwnSubject(t *testing.T) {
	s := newShop(t, "", workloadNamed("thief", ""))
	s.doors(resourceserver.Config{}, func(t *testing.T, v *resourceserver.Verifier) {
		for name, app := range map[string]http.HandlerFunc{"plain": mcpServer, "gzip": gzipStreams("gzip", mcpServer)} {
			t.Run(name, func(t *testing.T) {
				handler := v.Protect(app)
				stream := s.openStream(t, handler) //nolint:bodyclose // openStream closes it
				var target string
				must(fmt.Fscanf(bufio.NewReader(stream.Body), "event: endpoint\ndata: %s\n", &target))
				wantSession(t, s.postMCP(t, handler, "checkout", target, ""))
				refused(t, s.postMCP(t, handler, "thief", target, ""), http.StatusNotFound, "no such session")
				refused(t, s.postMCP(t, handler, "thief", "/?sessionid=secret", ""), http.StatusNotFound, "no such session")
			})
		}
	})
}

func TestProtectPassesOnAWholeCompressedStream(t *testing.T) {
	s := newShop(t, "")
	var events strings.Builder
	for i := range 20_000 {
		fmt.Fprintf(&events, "data: %d\n\n", i*i)
	}
	app := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, events.String())
	}
	v := s.inPod("orders")

	w := httptest.NewRecorder()
	v.Protect(gzipStreams("gzip", app)).ServeHTTP(w, s.get(orders))
	if coding := w.Header().Get("Content-Encoding"); coding != "" || w.Body.String() != events.String() {
		t.Errorf("got %d of %d bytes, with the coding %q", w.Body.Len(), events.Len(), coding)
	}

	w = httptest.NewRecorder()
	v.Protect(gzipStreams("br", app)).ServeHTTP(w, s.get(orders))
	refused(t, w, http.StatusBadGateway, "compressed in a way that Lanyard cannot read")
}

// A server may show its tools the Caller of a session's first request, so no later one may have fewer rights.
func TestProtectKeepsASessionToTheRightsThatBeganIt(t *testing.T) {
	s := newShop(t, "")
	s.Replace(strings.Replace(strings.Join(s.documents(""), "\n---\n"), "scopes: [orders.read], ", "", 1))
	handler := s.inPod("orders").Protect(http.HandlerFunc(mcpServer))
	post := func(ask workload.TokenRequest, session string) *httptest.ResponseRecorder {
		r := s.mcpRequest(t, "checkout", http.MethodPost, "/", session)
		must(s.Pod("shop/checkout").Headers(t.Context(), workload.HeadersRequest{Method: r.Method, URL: orders + "/", TokenRequest: ask})).Set(r.Header)
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		return w
	}
	alice := s.forAlice().SubjectToken
	reader := workload.TokenRequest{SubjectToken: alice, Scope: "orders.read"}
	writer := workload.TokenRequest{SubjectToken: alice, Scope: "orders.read orders.write"}
	subAgent := workload.TokenRequest{SubjectToken: alice, Scope: writer.Scope, Agent: "researcher"}
	begin := func(ask workload.TokenRequest) string { return post(ask, "").Header().Get(mcp.SessionHeader) }

	wantSession(t, post(reader, begin(reader)))
	wantSession(t, post(writer, begin(reader)))
	wantSession(t, post(subAgent, begin(subAgent)))
	const cause = "began with another client, other actors or more scopes"
	refused(t, post(reader, begin(writer)), http.StatusNotFound, cause)
	refused(t, post(subAgent, begin(writer)), http.StatusNotFound, cause)
	refused(t, post(writer, begin(subAgent)), http.StatusNotFound, cause)

	// The caller cannot take a right off the list.
	wide, narrow := begin(writer), begin(reader)
	forged := narrow[:strings.LastIndex(narrow, verdict.SessionMark)] + wide[strings.LastIndex(wide, verdict.SessionMark):]
	refused(t, post(reader, forged), http.StatusNotFound, "no such session")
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
