// Package approval tests the approval of single calls through the real roles of "lanyard dev".
package approval

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/proxy/inbound"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
	"github.com/lanyard-oauth/lanyard/internal/server/pages/pagestest"
)

const toolsURL = "https://tools.shop.svc"

// manifests takes the URL of the inbound proxy, and the resource's mode.
const manifests = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  resourceOwners: [{namespace: shop, prefixes: [%[1]q]}]
  foreignClients: {registration: {open: {}}}
  trustedIssuers:
    - name: corp
      issuer: https://login.example.com
      subjectProfile: user
      audiences: [{value: assistant, clients: [{namespace: agents, name: planner}, {namespace: guests, name: planner}]}]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: tools, namespace: shop}
spec:
  resource: https://tools.shop.svc
  urls: [%[1]q]
  mode: %[2]s
  displayName: Order tools
  servedBy: [tools]
  scopes: [tools.call]
  allowBearer: true
  routes:
    - {path: /mcp}
    - {path: /mcp, tool: cancel_order, approval: EachCall}
    - {path: /asking}
    - {path: /asking, tool: cancel_order, approval: EachCall}
    - {path: /refunds, approval: EachCall}
  access:
    - {clients: [{namespace: agents}, {namespace: guests}], as: [Self, Delegate]}
    - {clients: [{clientID: "lanyard-client-*"}], as: [Delegate], requireInstance: false}
`

// workloadOf declares a client with two pods, whose names end in -0 and -1.
func workloadOf(namespace, name string) string {
	return fmt.Sprintf(`apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: %[2]s, namespace: %[1]s}
spec: {workload: {serviceAccounts: [%[2]s]}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: %[2]s, namespace: %[1]s}
spec:
  replicas: 2
  selector: {matchLabels: {app: %[2]s}}
  template:
    metadata: {labels: {app: %[2]s}}
    spec:
      serviceAccountName: %[2]s
      containers: [{name: app, image: app}]
      volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]`, namespace, name)
}

// journal collects what every role logs.
type journal struct {
	mu    sync.Mutex
	lines bytes.Buffer
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.lines.Write(p)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.lines.String()
}

// world has two replicas of an API: the first uses the Go package, and the second is behind the inbound proxy. Its
// browser is signed in as Ada.
type world struct {
	env      *devtest.Env
	dir      string
	log      *slog.Logger
	journal  *journal
	browser  *pagestest.Browser
	verifier *resourceserver.Verifier // the first replica's
	replicas [2]string
	served   atomic.Int32
	lastID   atomic.Int32
}

func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func start(t *testing.T, user string, mode workload.Mode) *world {
	t.Parallel()
	w := &world{dir: t.TempDir(), journal: &journal{}}
	w.log = slog.New(slog.NewTextHandler(w.journal, &slog.HandlerOptions{Level: slog.LevelDebug}))
	echo := http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		w.served.Add(1)
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(rw, "served %s", body)
	})
	servers := [2]*httptest.Server{httptest.NewUnstartedServer(nil), httptest.NewUnstartedServer(nil)}
	w.replicas = [2]string{servers[0].Listener.Addr().String(), servers[1].Listener.Addr().String()}
	w.env = devtest.StartWith(t, dev.Config{Dir: w.dir, User: user, StandIns: []string{"corp"}, Log: w.log},
		fmt.Sprintf(manifests, "http://"+w.replicas[1], mode), workloadOf("shop", "tools"), workloadOf("agents", "planner"), workloadOf("guests", "planner"))
	for _, verdict := range w.env.Report().Verdicts {
		if !verdict.Ready {
			t.Fatal(verdict)
		}
	}
	paths := http.NewServeMux()
	paths.Handle("/", echo)
	paths.HandleFunc("/asking", w.serveAskingTool)
	app := httptest.NewServer(paths)
	t.Cleanup(app.Close)
	for i, server := range servers {
		verifier := resourceserver.New(resourceserver.Options{Socket: w.env.Report().Sockets[fmt.Sprint("shop/tools-", i)], Log: w.log})
		t.Cleanup(verifier.Close)
		if i == 0 {
			w.verifier = verifier
			server.Config.Handler = verifier.Protect(echo)
		} else {
			proxy := must(inbound.New(inbound.Config{Gate: inbound.Gate{Verifier: verifier}, Upstream: app.URL, Log: w.log}))(t)
			t.Cleanup(proxy.Close)
			recorder := access.New(access.All, w.journal)
			t.Cleanup(recorder.Close)
			server.Config.Handler = recorder.Handler(access.Inbound, proxy)
		}
		server.Listener = verifier.Listener(server.Listener)
		server.Start()
		t.Cleanup(server.Close)
	}
	w.browser = pagestest.New(w.env.HTTP(), w.env.Report().AuthorizationServer)
	return w
}

func (w *world) idToken(t *testing.T, user string) string {
	return must(dev.IDToken(w.dir, dev.IDTokenRequest{User: user}))(t)
}

// caller is an app that calls the API.
type caller struct {
	*world
	client *http.Client
	base   string
	header http.Header
}

// dial returns a pod that calls one replica by mutual TLS, for a user or, if that is empty, for itself.
func (w *world) dial(t *testing.T, pod, user string, replica int) caller {
	transport := &workload.Transport{Socket: w.env.Pod(pod), Base: &http.Transport{
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, w.replicas[replica])
		},
	}}
	if user != "" {
		transport.Token.SubjectToken = w.idToken(t, user)
	}
	t.Cleanup(transport.CloseIdleConnections)
	return caller{world: w, client: &http.Client{Transport: transport}, base: toolsURL}
}

// throughProxies returns an app with no OAuth code, which calls the second replica through its outbound proxy.
func (w *world) throughProxies(t *testing.T, pod, user string) caller {
	server := httptest.NewUnstartedServer(nil)
	proxy := outbound.New(outbound.Config{Socket: w.env.Pod(pod), Address: server.Listener.Addr(), Log: w.log})
	server.Config.Handler = proxy
	server.Start()
	transport := &http.Transport{Proxy: http.ProxyURL(must(url.Parse(server.URL))(t))}
	t.Cleanup(func() {
		transport.CloseIdleConnections()
		server.Close()
		proxy.Close()
	})
	return caller{world: w, client: &http.Client{Transport: transport}, base: "http://" + w.replicas[1], header: http.Header{"Lanyard-Subject-Token": {w.idToken(t, user)}}}
}

// refusal is what a caller is told.
type refusal struct {
	Error       string `json:"error"`
	Description string `json:"error_description"`
	URI         string `json:"interaction_uri"`
	ExpiresIn   int    `json:"expires_in"`
	Interval    int    `json:"interval"`
}

// answer is a response, with the refusal in either of its forms.
type answer struct {
	refusal
	status int
	body   string
}

// send takes further headers as names and values in turn.
func (c caller) send(t *testing.T, method, target, body string, header ...string) answer {
	t.Helper()
	request := must(http.NewRequestWithContext(t.Context(), method, c.base+target, strings.NewReader(body)))(t)
	if c.header != nil {
		request.Header = c.header.Clone()
	}
	request.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	response, err := c.client.Do(request)
	if err != nil {
		t.Error(err)
		return answer{}
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	a := answer{status: response.StatusCode, body: string(data)}
	_ = json.Unmarshal(data, &a.refusal) // What was served is not JSON.
	return a
}

func toolCall(id int32, tool, arguments string) string {
	return fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"_meta":{"progressToken":%[1]d},"name":%q,"arguments":%s}}`, id, tool, arguments)
}

// cancel calls the tool that needs approval, with a new ID each time.
func (c caller) cancel(t *testing.T, arguments string) answer {
	t.Helper()
	return c.sendTool(t, toolCall(c.lastID.Add(1), "cancel_order", arguments))
}

// sendTool sends a tool call, and reads a refusal in its result.
func (c caller) sendTool(t *testing.T, body string, header ...string) answer {
	t.Helper()
	return c.sendToolTo(t, "/mcp", body, header...)
}

func (c caller) sendToolTo(t *testing.T, target, body string, header ...string) answer {
	t.Helper()
	a := c.send(t, http.MethodPost, target, body, header...)
	var request struct{ ID int32 }
	if err := json.Unmarshal([]byte(body), &request); err != nil {
		t.Error(err)
	}
	var response struct {
		ID     int32
		Result *struct {
			IsError bool
			Content []struct{ Text string }
			Meta    map[string]refusal `json:"_meta"`
		}
	}
	if json.Unmarshal([]byte(a.body), &response) != nil || response.Result == nil || response.Result.Meta == nil {
		return a
	}
	a.refusal = response.Result.Meta["lanyard.dev/approval"]
	if content := response.Result.Content; a.status != http.StatusOK || response.ID != request.ID || !response.Result.IsError || len(content) != 1 || !strings.Contains(content[0].Text, a.URI) {
		t.Errorf("no MCP client would show %d %s", a.status, a.body)
	}
	return a
}

// pending returns the URL at which the call can be approved.
func (a answer) pending(t *testing.T) string {
	t.Helper()
	if a.Error != "interaction_required" || !strings.HasPrefix(a.URI, "https://") || a.ExpiresIn <= 0 || a.Interval <= 0 {
		t.Fatalf("the call does not await approval: %d %s", a.status, a.body)
	}
	return a.URI
}

func (a answer) passed() bool {
	return a.status == http.StatusOK && strings.HasPrefix(a.body, "served ")
}

func (a answer) mustPass(t *testing.T) {
	t.Helper()
	if !a.passed() {
		t.Fatalf("the call did not pass: %d %s", a.status, a.body)
	}
}

func (a answer) mustFail(t *testing.T, status int, code, phrase string) {
	t.Helper()
	if a.status != status || a.Error != code || !strings.Contains(a.Description, phrase) || a.URI != "" {
		t.Errorf("got %d %s, want %d %s with %q", a.status, a.body, status, code, phrase)
	}
}

// press opens a page and presses one of its buttons.
func (w *world) press(t *testing.T, page, button string) *pagestest.Page {
	t.Helper()
	return w.browser.Send(t, w.browser.Get(t, page).Button(button))
}

func says(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("there is no %q in: %s", phrase, text)
		}
	}
}
