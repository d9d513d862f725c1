package resourceserver_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
)

// examples returns the manual's blocks in a language.
func examples(t *testing.T, language string) (blocks []string) {
	page := string(must(os.ReadFile("../../docs/guides/protect-an-api.md")))
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("the manual has no example in %s", language)
	}
	return blocks
}

// exampleFile returns the text of a file in examples/protect.
func exampleFile(name string) string {
	return string(must(os.ReadFile("../../examples/protect/" + name)))
}

// runExamples saves each source as file, starts it as an API on a free loopback port, and calls it from a pod.
func runExamples(t *testing.T, sources []string, file string, command func(path string) *exec.Cmd) {
	const ordersURL = "https://orders.shop.svc/orders/7"
	t.Parallel()
	_, pod, _ := strings.Cut(workloadNamed("orders", ""), "---\n")
	declared := strings.Replace(examples(t, "yaml")[0], "{name: checkout}", "{name: checkout}, {name: assistant}", 1)
	env := devtest.Start(t, declared, pod, workloadNamed("checkout", ""), workloadNamed("assistant", "profiles: [service, ai_agent]"))
	caller := env.Pod("shop/checkout")
	subject := must(caller.Identity(t.Context())).Subject
	for _, source := range sources {
		address, path := &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: porttest.ResourceServer.Port(t)}, filepath.Join(t.TempDir(), file)
		source = strings.NewReplacer(":8080", address.String(), "8080", strconv.Itoa(address.Port), "0.0.0.0", "127.0.0.1").Replace(source)
		if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
			t.Fatal(err)
		}
		api := command(path)
		api.Env = append(os.Environ(), "LANYARD_SOCKET="+env.Report().Sockets["shop/orders"], "ISSUER="+env.Report().AuthorizationServer, "CA_FILE="+env.Report().CA)
		api.Stderr = t.Output()
		if err := api.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = api.Process.Kill(), api.Wait() })

		send := func(method string, headers *workload.Headers, want string) error {
			request := must(http.NewRequestWithContext(t.Context(), method, "http://"+address.String()+"/orders/7?page=1", nil))
			request.Close = true
			headers.Set(request.Header)
			response, err := http.DefaultClient.Do(request)
			if err != nil {
				return err
			}
			defer response.Body.Close()
			if got := fmt.Sprintf("%d %s%s", response.StatusCode, response.Header.Get("WWW-Authenticate"), must(io.ReadAll(response.Body))); !strings.HasPrefix(got, want) {
				return fmt.Errorf("got %s, want %s, from\n%s", got, want, source)
			}
			return nil
		}
		headersFor := func(method string) *workload.Headers {
			return must(caller.Headers(t.Context(), workload.HeadersRequest{Method: method, URL: ordersURL}))
		}
		devtest.Eventually(t, func() error { return send("GET", &workload.Headers{}, "401 DPoP algs=") })
		get := headersFor("GET")
		for _, err := range []error{
			send("GET", get, "200 hello, "+subject),
			send("GET", get, `401 DPoP error="invalid_dpop_proof"`),
			send("POST", headersFor("POST"), `403 DPoP error="insufficient_scope"`),
		} {
			if err != nil {
				t.Error(err)
			}
		}
		if strings.Contains(source, "/v1/verify") {
			if status := statusOf(t, "http://"+address.String()+"/healthz"); status != http.StatusOK {
				t.Errorf("the public route got %d", status)
			}
		}
		if strings.Contains(source, "agentsNeedAUser") {
			alone := must(env.Pod("shop/assistant").Headers(t.Context(), workload.HeadersRequest{Method: "GET", URL: ordersURL}))
			if err := send("GET", alone, `403 DPoP error="actor_unauthorized"`); err != nil {
				t.Error(err)
			}
		}
	}
}

func statusOf(t *testing.T, url string) int {
	response, err := http.DefaultClient.Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode
}

func TestGoExamplesInTheManual(t *testing.T) {
	sources := append(examples(t, "go"), exampleFile("standalone/main.go"))
	runExamples(t, sources, "main.go", func(path string) *exec.Cmd {
		program := strings.TrimSuffix(path, ".go")
		if out, err := exec.CommandContext(t.Context(), "go", "build", "-o", program, path).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return exec.CommandContext(t.Context(), program)
	})
}
