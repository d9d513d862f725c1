package agent_test

import (
	"bytes"
	"context"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/pki/podcert"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

const (
	serverID = "https://as.example"
	orders   = "http://orders.shop.svc"
	patience = 30 * time.Second
)

var (
	errDown    = oauth.Errorf(oauth.TemporarilyUnavailable, "starting")
	errRevoked = oauth.Errorf(oauth.AccessDenied, "an InstanceRevocation names this pod")
)

// script is an issuer and a server that do what a test tells them, for the answers that the real ones never give.
// They check every proof.
type script struct {
	clients    []issuerapi.Client
	routes     []issuerapi.Route
	routeless  []string // the names of clients whose servers have no routes
	podRefusal error
	issuerErr  error
	// answer stands in for the server's usual answer, if it reports that it has written one.
	answer   func(w http.ResponseWriter, r tokenRequest) bool
	lifetime int64
	// workloadCA, if set, signs certificates as if it were certificateAge ago. bundle is what the issuer publishes.
	workloadCA     *podcert.Authority
	bundle         string
	certificateAge time.Duration
	// introspect, if set, answers introspections.
	introspect func(form url.Values) (any, error)

	asked     map[string]int // by the issuer's path
	podTokens []string
	requests  []tokenRequest
}

type tokenRequest struct {
	n     int // from 1
	form  url.Values
	proof *dpop.Proof
}

// rig is an agent with one pod, and the script that it talks to.
type rig struct {
	t      *testing.T
	config agent.Config
	dir    string
	agent  *agent.Agent
	stop   func()
	socket string
	client *workload.Client
	log    lockedBuffer

	mu     sync.Mutex
	script script
}

func checkoutClient() issuerapi.Client {
	return issuerapi.Client{
		Name: "checkout", Epoch: "1", ClientID: "https://id.example/clients/shop/checkout", Subject: "spiffe://example/pod",
		Server: issuerapi.Server{Issuer: serverID}, AuthMethod: oauth.AuthInstanceAssertion, Managed: true,
		Audiences: []string{"vault"},
	}
}

// shortDir is for sockets, whose paths are limited.
func shortDir(t *testing.T) string {
	t.Helper()
	dir := must(os.MkdirTemp("", "ly"))(t)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, options ...func(*agent.Config)) *rig {
	t.Helper()
	t.Parallel()
	r := &rig{t: t, dir: shortDir(t)}
	r.script = script{
		clients: []issuerapi.Client{checkoutClient()}, routes: []issuerapi.Route{{Path: "/", Resource: orders}},
		lifetime: 300, asked: map[string]int{},
	}
	server := httptest.NewUnstartedServer(http.HandlerFunc(r.serve))
	server.EnableHTTP2 = true
	server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelDebug)
	server.StartTLS()
	t.Cleanup(server.Close)
	r.config = agent.Config{
		IssuerURL: server.URL, CAFile: filepath.Join(r.dir, "trusted.crt"), StateDir: filepath.Join(r.dir, "state"),
		AgentToken: func() (string, error) { return "agent-secret", nil },
		Log:        slog.New(slog.NewJSONHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	check(t, os.WriteFile(r.config.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	for _, option := range options {
		option(&r.config)
	}
	r.start()
	t.Cleanup(func() {
		r.stop()
		if log := r.log.String(); strings.Contains(log, "-secret") || strings.Contains(log, "eyJ") {
			t.Errorf("a token is in the log:\n%s", log)
		}
	})
	r.socket, r.client = r.publish("one", "v")
	return r
}

func shortHold(c *agent.Config) { c.Hold = 2 * time.Second }

func (r *rig) start() {
	r.t.Helper()
	r.agent = must(agent.New(r.config))(r.t)
	r.stop = background(r.t, r.agent.Run)
}

func (r *rig) restart() {
	r.t.Helper()
	r.stop()
	r.client.Close()
	r.start()
}

func background(t *testing.T, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	return sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
}

// publish returns a client that never tries again, so that it hides no failure.
func (r *rig) publish(uid, volume string) (string, *workload.Client) {
	r.t.Helper()
	socket := filepath.Join(r.dir, uid+volume, agent.SocketFile)
	check(r.t, r.agent.Publish(agent.Volume{PodUID: uid, Socket: socket, PodToken: uid + "-secret"}))
	client := workload.New(workload.Options{Socket: socket, Patience: -1})
	r.t.Cleanup(client.Close)
	return socket, client
}

// edit changes the script, and returns a copy of it.
func (r *rig) edit(change func(*script)) script {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.script.clients = append([]issuerapi.Client(nil), r.script.clients...)
	change(&r.script)
	return r.script
}

func (r *rig) now() script { return r.edit(func(*script) {}) }

func (r *rig) asked(path string) (n int) {
	r.edit(func(s *script) { n = s.asked[path] })
	return n
}

func (r *rig) requests() []tokenRequest { return r.now().requests }

func (r *rig) answerWith(answer func(http.ResponseWriter, tokenRequest) bool) {
	r.edit(func(s *script) { s.answer = answer })
}

func refuseWith(err error) func(http.ResponseWriter, tokenRequest) bool {
	return func(w http.ResponseWriter, _ tokenRequest) bool { return httpx.WriteError(w, err) != nil }
}

func (s script) digest() string {
	encoded, _ := json.Marshal(s.clients)
	return oauth.HashSecret(string(encoded))
}

func (r *rig) serve(w http.ResponseWriter, request *http.Request) {
	if request.URL.Path == "/as"+oauth.PathToken {
		r.serveToken(w, request)
		return
	}
	serve := r.serveIssuer
	if request.URL.Path == issuerapi.PathWorkloadCA {
		serve = r.serveWorkloadCA
	}
	if request.URL.Path == "/as"+oauth.PathIntrospect {
		serve = r.serveIntrospection
	}
	answer, err := serve(request)
	if err != nil {
		httpx.WriteError(w, err)
		return
	}
	httpx.WriteJSON(w, http.StatusOK, answer)
}

func (r *rig) serveIntrospection(request *http.Request) (any, error) {
	form, err := httpx.ReadForm(request)
	if err != nil {
		return nil, err
	}
	return r.now().introspect(form)
}

func (r *rig) serveIssuer(request *http.Request) (any, error) {
	if strings.HasPrefix(request.URL.Path, "/as/") {
		return nil, httpx.NotFound("this server has no such endpoint")
	}
	path, podToken := request.URL.Path, request.Header.Get(issuerapi.PodTokenHeader)
	s := r.edit(func(s *script) {
		if s.asked[path]++; podToken != "" {
			s.podTokens = append(s.podTokens, podToken)
		}
	})
	sidecar := r.config.AgentToken == nil
	if got := request.Header.Get("Authorization"); (sidecar && got != "") || (!sidecar && got != "Bearer agent-secret") {
		r.t.Errorf("%s came with Authorization %q", path, got)
	}
	switch {
	case s.issuerErr != nil:
		return nil, s.issuerErr
	case podToken != "" && s.podRefusal != nil:
		return nil, s.podRefusal
	case path == issuerapi.PathWatch:
		return r.serveWatch(request)
	case path == issuerapi.PathResources:
		var asked issuerapi.ResourcesRequest
		if err := json.NewDecoder(request.Body).Decode(&asked); err != nil || slices.Contains(s.routeless, asked.Client) {
			return issuerapi.Resources{}, err
		}
		return issuerapi.Resources{Routes: s.routes}, nil
	case path == issuerapi.PathIdentity:
		identity := issuerapi.Identity{Subject: "spiffe://example/pod", Digest: s.digest()}
		identity.Pod = issuerapi.Pod{Namespace: "shop", ServiceAccount: "cart", UID: strings.TrimSuffix(podToken, "-secret")}
		for _, c := range s.clients {
			c.Server.DialURL = r.config.IssuerURL + "/as"
			identity.Clients = append(identity.Clients, c)
		}
		return identity, nil
	}
	var asked issuerapi.CredentialsRequest
	if err := httpx.ReadJSON(request, &asked); err != nil {
		return nil, err
	}
	proof, err := dpop.Verify(request.Header.Values(dpop.Header),
		dpop.Expected{Method: http.MethodPost, URLs: []string{issuerapi.ProofURL}, AccessToken: podToken, Now: time.Now()})
	if err != nil {
		return nil, oauth.Errorf(oauth.InvalidDPoPProof, "%w", err)
	}
	if path == issuerapi.PathCertificate {
		return s.certify(proof)
	}
	credentials := issuerapi.Credentials{Assertion: proof.Thumbprint() + "." + jwt.NewID(), ExpiresIn: 60}
	if asked.Authenticate && s.clients[0].AuthMethod == oauth.AuthPrivateKeyJWT {
		credentials.ClientAssertion = "client-secret"
	}
	return credentials, nil
}

func (r *rig) serveWatch(request *http.Request) (any, error) {
	var watch issuerapi.WatchRequest
	if err := httpx.ReadJSON(request, &watch); err != nil {
		return nil, err
	}
	if len(watch.Pods) > issuerapi.MaxWatched {
		r.t.Errorf("a watch has %d pods", len(watch.Pods))
	}
	var response issuerapi.WatchResponse
	for response.Changed == nil && request.Context().Err() == nil {
		time.Sleep(10 * time.Millisecond)
		s := r.now()
		if s.issuerErr != nil {
			return nil, s.issuerErr
		}
		digest := s.digest()
		for _, p := range watch.Pods {
			if p.Digest != digest || s.podRefusal != nil {
				response.Changed = append(response.Changed, p.UID)
			}
		}
	}
	return response, nil
}

func (r *rig) serveToken(w http.ResponseWriter, request *http.Request) {
	form, errForm := httpx.ReadForm(request)
	proof, errProof := dpop.Verify(request.Header.Values(dpop.Header),
		dpop.Expected{Method: http.MethodPost, URLs: []string{serverID + oauth.PathToken}, Now: time.Now()})
	if err := errors.Join(errForm, errProof); err != nil {
		httpx.WriteError(w, oauth.Errorf(oauth.InvalidRequest, "%w", err))
		return
	}
	if !strings.HasPrefix(assertionOf(form), proof.Thumbprint()+".") {
		r.t.Errorf("the assertion %q is not for the proof's key", assertionOf(form))
	}
	asked := tokenRequest{form: form, proof: proof}
	s := r.edit(func(s *script) {
		asked.n = len(s.requests) + 1
		s.requests = append(s.requests, asked)
	})
	if s.answer != nil && s.answer(w, asked) {
		return
	}
	token := workload.Token{AccessToken: accessToken(asked.n), TokenType: "DPoP", ExpiresIn: s.lifetime}
	if form.Has("may_act") || form.Has("requested_token_type") {
		token.TokenType, token.IssuedTokenType = "N_A", string(oauth.TypeJWT)
	}
	httpx.WriteJSON(w, http.StatusOK, token)
}

func accessToken(n int) string { return fmt.Sprintf("access-secret-%d", n) }

func assertionOf(form url.Values) string {
	return form.Get("client_instance_assertion") + form.Get("actor_token")
}

func (r *rig) token(request workload.TokenRequest) *workload.Token {
	r.t.Helper()
	return must(r.client.Token(r.t.Context(), request))(r.t)
}

// patiently repeats a call that should succeed while it gets 503, since a busy machine can outlast shortHold.
func patiently[T any](t *testing.T, call func() (T, error)) (value T) {
	t.Helper()
	var err error
	eventually(t, "the agent is ready", func() bool {
		value, err = call()
		e, ok := errors.AsType[*workload.Error](err)
		return !ok || e.Status != http.StatusServiceUnavailable
	})
	check(t, err)
	return value
}

func (r *rig) awaitOwnToken() *workload.Token {
	r.t.Helper()
	return patiently(r.t, func() (*workload.Token, error) { return r.client.Token(r.t.Context(), own) })
}

var own = workload.TokenRequest{Resource: []string{orders}}

func thumbprint(t *testing.T, client *workload.Client) string {
	t.Helper()
	return must(client.Identity(t.Context()))(t).Clients[0].KeyThumbprint
}

func tryProof(t *testing.T, client *workload.Client) error {
	_, err := client.Proof(t.Context(), workload.ProofRequest{Method: "GET", URL: orders, AccessToken: "held"})
	return err
}

type reply struct {
	status int
	header http.Header
	body   string
}

// send makes a request as it is written. header is names and values in turn.
func send(t *testing.T, socket, method, path, body string, header ...string) reply {
	t.Helper()
	transport := &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", socket) }}
	defer transport.CloseIdleConnections()
	request := must(http.NewRequestWithContext(t.Context(), method, "http://lanyard"+path, strings.NewReader(body)))(t)
	for i := 0; i < len(header); i += 2 {
		request.Header.Add(header[i], header[i+1])
	}
	response, err := transport.RoundTrip(request)
	check(t, err)
	defer response.Body.Close()
	return reply{response.StatusCode, response.Header, string(must(io.ReadAll(response.Body))(t))}
}

func (r reply) err() error {
	if r.status == http.StatusOK {
		return nil
	}
	e := &workload.Error{Status: r.status}
	_ = json.Unmarshal([]byte(r.body), e)
	return e
}

func wantRefusal(t *testing.T, err error, status int, code oauth.Code, phrases ...string) {
	t.Helper()
	e, ok := errors.AsType[*workload.Error](err)
	if !ok || e.Status != status || e.Code != string(code) {
		t.Fatalf("want %d %s, got %#v", status, code, err)
	}
	for _, phrase := range phrases {
		if !strings.Contains(e.Description, phrase) {
			t.Errorf("the description lacks %q: %s", phrase, e.Description)
		}
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}
