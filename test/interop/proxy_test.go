//go:build interop

package interop_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// manual runs the examples of the pages on the proxy, with this machine's addresses in place of theirs.
type manual struct {
	*devtest.Env
	t                        *testing.T
	bin                      string
	orders, outbound, asking string // addresses
	host                     string // what stands for orders.shop.svc
	replacer                 *strings.Replacer
}

func newManual(t *testing.T, bin string) *manual {
	t.Parallel()
	app := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _ = json.NewEncoder(w).Encode(r.Header) }))
	t.Cleanup(app.Close)
	m := &manual{t: t, bin: bin, orders: spareAddress(t), outbound: spareAddress(t), asking: spareAddress(t)}
	m.host = m.orders
	m.Env = devtest.Start(t, devtest.Shop("http://"+m.host, "http://stock.shop.svc")...)
	m.useApp(app.URL)
	return m
}

// newNamedManual declares the API with a scheme, both at the name localhost and at that of its Service.
func newNamedManual(t *testing.T, bin, scheme string) *manual {
	t.Parallel()
	m := &manual{t: t, bin: bin, orders: spareAddress(t), outbound: spareAddress(t)}
	m.host = strings.Replace(m.orders, "127.0.0.1", "localhost", 1)
	documents := devtest.Shop(scheme+"://"+m.host, "http://stock.shop.svc")
	documents[1] += "\n  urls: [" + scheme + "://orders.shop.svc]"
	m.Env = devtest.Start(t, documents...)
	m.useApp(showingHeaders(t))
	return m
}

// useApp makes the examples pass their requests on to the app at a URL.
func (m *manual) useApp(url string) {
	m.replacer = strings.NewReplacer("orders.shop.svc", m.host, "--inbound :8080", "--inbound "+m.orders, "listen 8080", "listen "+m.orders,
		"http://127.0.0.1:8081", url, "127.0.0.1:14001", m.outbound, "127.0.0.1:14003", m.asking,
		"/var/run/lanyard-trust", m.t.TempDir(), "/var/run/lanyard-proxy", m.t.TempDir())
}

// spareAddress reserves a port by leaving it in TIME_WAIT: a listener may then name it, but none is given it by chance.
func spareAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	noError(t, err)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	noError(t, err)
	defer client.Close()
	server, err := listener.Accept()
	noError(t, err)
	noError(t, server.Close())
	return listener.Addr().String()
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// example returns the one block of a page that is in the language and holds the words.
func (m *manual) example(page, language, words string) string {
	m.t.Helper()
	text, err := os.ReadFile("../../docs/" + page)
	noError(m.t, err)
	blocks := regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(string(text), -1)
	if blocks = slices.DeleteFunc(blocks, func(b []string) bool { return !strings.Contains(b[1], words) }); len(blocks) != 1 {
		m.t.Fatalf("%s has %d %s examples with %q", page, len(blocks), language, words)
	}
	return m.replacer.Replace(blocks[0][1])
}

// exampleFile returns the text of a file in examples/.
func (m *manual) exampleFile(name string) string {
	m.t.Helper()
	text, err := os.ReadFile("../../examples/" + name)
	noError(m.t, err)
	return m.replacer.Replace(string(text))
}

func (m *manual) file(name, text string) string {
	path := filepath.Join(m.t.TempDir(), name)
	noError(m.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// command is a line of shell in a pod, with none of this machine's proxies.
func (m *manual) command(pod, line string) *exec.Cmd {
	cmd := exec.CommandContext(m.t.Context(), "sh", "-c", line)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.Contains(strings.ToLower(v), "_proxy=") })
	cmd.Env = append(cmd.Env, "PATH="+m.bin+":"+os.Getenv("PATH"), workload.SocketEnv+"="+m.Report().Sockets["shop/"+pod])
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, time.Minute
	return cmd
}

// serve runs a server until the test ends, when it must stop of its own accord.
func (m *manual) serve(pod, line, address string) {
	cmd := m.command(pod, "exec "+line)
	cmd.Stdout, cmd.Stderr = m.t.Output(), m.t.Output()
	noError(m.t, cmd.Start())
	m.t.Cleanup(func() {
		if _ = cmd.Wait(); !cmd.ProcessState.Success() {
			m.t.Errorf("%s: %s", line, cmd.ProcessState)
		}
	})
	devtest.Eventually(m.t, func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func (m *manual) wantCheckout(t *testing.T, body []byte) {
	t.Helper()
	identity, err := m.Pod("shop/checkout").Identity(t.Context())
	noError(t, err)
	var got http.Header
	if json.Unmarshal(body, &got) != nil || !slices.Equal(got["Lanyard-Subject"], []string{identity.Subject}) ||
		got.Get("Lanyard-Scope") != "orders.read" || got.Get("Lanyard-Subject-Token") == "" || strings.Contains(string(body), "forged") {
		t.Errorf("the app got %s", body)
	}
}

func TestTheManualsProxyExamples(t *testing.T) {
	bin := t.TempDir()
	if out, err := exec.Command("go", "build", "-o", bin, "../../cmd/lanyard", "./testdata/goclient").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, scheme := range []string{"http", "https"} {
		t.Run("plain clients by "+scheme, func(t *testing.T) { testPlainClients(t, bin, scheme) })
	}
	t.Run("callers", func(t *testing.T) { newNamedManual(t, bin, "https").callers() })
	for name, start := range map[string]func(*manual){"nginx": (*manual).startNginx, "traefik": (*manual).startTraefik} {
		t.Run(name, func(t *testing.T) {
			m := newManual(t, bin)
			start(m)
			m.gateway()
		})
		t.Run("a user in many groups through "+name, func(t *testing.T) { newManual(t, bin).manyGroups(start, false) })
	}
	t.Run("a user in many groups through both proxies", func(t *testing.T) { newManual(t, bin).manyGroups((*manual).startProxies, true) })
}

const (
	calling  = "guides/call-an-api.md"
	byHand   = "reference/proxy.md"
	gateways = "guides/gateways.md"
)

// tunnelToOrders stands in for a cluster's DNS. It returns the URL of a proxy whose every tunnel leads to the API.
func (m *manual) tunnelToOrders() string {
	tunnel := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		api, err := net.Dial("tcp", m.orders)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer api.Close()
		caller, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer caller.Close()
		_, _ = io.WriteString(caller, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(caller, api) }()
		_, _ = io.Copy(api, caller)
	}))
	m.t.Cleanup(tunnel.Close)
	return tunnel.URL
}

func (m *manual) callers() {
	m.startProxies()
	proxied := m.proxyEnvironment()
	devtest.Eventually(m.t, func() error {
		_, err := os.Stat(filepath.Join(filepath.Dir(m.Report().Sockets["shop/checkout"]), names.WorkloadCAFile))
		return err
	})
	// Those that check the API's certificate themselves must call it by the name in that.
	const url = " https://orders.shop.svc/orders/7"
	byName := "export NODE_USE_ENV_PROXY=1 https_proxy=" + m.tunnelToOrders() + "\n"
	for name, line := range map[string]string{
		"curl by proxy": proxied + m.example(calling, "sh", "fail-with-body https://orders"),
		"curl":          byName + strings.ReplaceAll(m.example(calling, "sh", "/v1/headers"), m.host, "orders.shop.svc"),
		"Python":        byName + "python3 ../../examples/call/call.py" + url,
		"Node":          byName + `NODE_EXTRA_CA_CERTS="${LANYARD_SOCKET%/*}/workload-ca.crt" node ../../examples/call/call.mjs` + url,
		"Go":            "go run " + m.file("main.go", m.example(calling, "go", "workload.Transport")),
	} {
		m.t.Run(name, func(t *testing.T) {
			cmd := m.command("checkout", line)
			cmd.Stderr = t.Output()
			out, err := cmd.Output()
			if err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			m.wantCheckout(t, out)
		})
	}
}

func (m *manual) send(method, path string, header http.Header) (int, http.Header, []byte) {
	request, err := http.NewRequestWithContext(m.t.Context(), method, "http://"+m.orders+path, strings.NewReader("a body"))
	noError(m.t, err)
	request.Header = header
	response, err := http.DefaultTransport.RoundTrip(request)
	noError(m.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	noError(m.t, err)
	return response.StatusCode, response.Header, body
}

func (m *manual) gateway() {
	t := m.t
	forged := func(method, path string) http.Header {
		header := http.Header{
			"Lanyard-Subject": {"forged"}, "Lanyard-Actors": {"forged"},
			"X-Original-Uri": {"/healthz"}, "X-Original-Method": {"GET"}, "X-Forwarded-Uri": {"/healthz"}, "X-Forwarded-Method": {"GET"},
		}
		if method != "" {
			credentials, err := m.Pod("shop/checkout").Headers(t.Context(), workload.HeadersRequest{Method: method, URL: "http://" + m.orders + path})
			noError(t, err)
			credentials.Set(header)
		}
		return header
	}
	devtest.Eventually(t, func() error { // Traefik listens before it has its routes.
		status, _, body := m.send(http.MethodGet, "/.well-known/oauth-protected-resource", http.Header{})
		if status != http.StatusOK || !strings.Contains(string(body), m.Report().AuthorizationServer) {
			return fmt.Errorf("the metadata is %d %s", status, body)
		}
		return nil
	})
	genuine := forged(http.MethodPut, "/carts/7")
	_, _, body := m.send(http.MethodPut, "/carts/7?a=b", genuine)
	m.wantCheckout(t, body)
	if strings.Contains(string(body), "Authorization") {
		t.Errorf("the app got the caller's credentials: %s", body)
	}
	_, _, body = m.send(http.MethodGet, "/indices/2//_search", forged(http.MethodGet, "/indices/2//_search"))
	m.wantCheckout(t, body)
	if _, _, body := m.send(http.MethodGet, "/healthz", http.Header{"Authorization": {"Basic b3du"}}); !strings.Contains(string(body), "Basic b3du") {
		t.Errorf("on a public path the app got %s", body)
	}
	if status, _, body := m.send(http.MethodGet, "/healthz", forged("", "")); status != http.StatusOK || strings.Contains(string(body), "forged") {
		t.Errorf("a public path got %d %s", status, body)
	}
	if _, _, body := m.send(http.MethodGet, "/healthz", http.Header{"Lanyard_Subject": {"forged"}}); strings.Contains(string(body), "forged") {
		t.Errorf("the app got %s", body)
	}
	for name, c := range map[string]struct {
		method, path string
		header       http.Header
		status       int
		challenge    string
	}{
		"a replay":         {http.MethodPut, "/carts/7", genuine, 401, "used before"},
		"no token":         {http.MethodGet, "/orders/7", forged("", ""), 401, "resource_metadata"},
		"another path":     {http.MethodGet, "/orders/8", forged(http.MethodGet, "/orders/7"), 401, "htu"},
		"too little scope": {http.MethodPost, "/orders", forged(http.MethodPost, "/orders"), 403, ""},
		"another write":    {http.MethodDelete, "/orders/7", forged(http.MethodDelete, "/orders/7"), 403, ""},
	} {
		if status, header, _ := m.send(c.method, c.path, c.header); status != c.status || !strings.Contains(header.Get("WWW-Authenticate"), c.challenge) {
			t.Errorf("%s got %d %v", name, status, header)
		}
	}
	if status, _, _ := m.send(http.MethodGet, "/healthz/%2e%2e/orders", http.Header{}); status/100 != 4 {
		t.Errorf("a way out of the public path got %d", status)
	}
}
