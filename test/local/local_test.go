// Package local_test runs the built program as somebody without a cluster would.
package local_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
)

func TestMain(m *testing.M) {
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) error {
	bin, err := os.MkdirTemp("", "lanyard-bin-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(bin)
	if out, err := exec.Command("go", "build", "-o", bin, "../../cmd/lanyard").CombinedOutput(); err != nil {
		return fmt.Errorf("building: %w\n%s", err, out)
	}
	if err := os.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH")); err != nil {
		return err
	}
	m.Run()
	return nil
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// blocks returns the manual's examples in one language.
func blocks(t *testing.T, language string) []string {
	t.Helper()
	page, err := os.ReadFile("../../docs/guides/without-a-cluster.md")
	check(t, err)
	var found []string
	for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllSubmatch(page, -1) {
		found = append(found, string(m[1]))
	}
	if len(found) == 0 {
		t.Fatalf("the manual has no %s example", language)
	}
	return found
}

// workspace returns a folder with the manual's shop.yaml. Its path is short, so that sockets stay inside it.
func workspace(t *testing.T) (dir, shop string) {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "lanyard-")
	check(t, err)
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	example, err := os.ReadFile("../../examples/shop.yaml")
	check(t, err)
	shop = string(example)
	save(t, dir, shop)
	return dir, shop
}

func save(t *testing.T, dir, shop string) {
	t.Helper()
	check(t, os.WriteFile(filepath.Join(dir, "shop.yaml"), []byte(shop), 0o600))
}

func shell(dir, script string) *exec.Cmd {
	// The test cache knows only of what a test imports or reads.
	_, _ = os.ReadDir("../../cmd/lanyard")
	_, _ = os.ReadDir("../../internal/cli/demo")
	cmd := exec.Command("sh", "-c", script)
	cmd.Dir = dir
	return cmd
}

// process is a running "lanyard dev".
type process struct {
	*exec.Cmd
	mu     sync.Mutex
	output bytes.Buffer
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

// await waits for text in what has been printed since the last wait.
func (p *process) await(t *testing.T, text string) {
	t.Helper()
	devtest.Eventually(t, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		at := bytes.Index(p.output.Bytes(), []byte(text))
		if at < 0 {
			return fmt.Errorf("no %q in:\n%s", text, &p.output)
		}
		p.output.Next(at + len(text))
		return nil
	})
}

func start(t *testing.T, dir, command string) *process {
	t.Helper()
	p := &process{Cmd: shell(dir, "exec "+command)}
	p.Stdout, p.Stderr = p, p
	check(t, p.Start())
	t.Cleanup(func() { _, _ = p.Process.Kill(), p.Wait() })
	p.await(t, "overriding issuer")
	p.await(t, "Serving.")
	return p
}

func TestManual(t *testing.T) {
	t.Parallel()
	dir, _ := workspace(t)
	start(t, dir, blocks(t, "sh")[0])
	for _, example := range strings.Split("\n"+strings.Join(blocks(t, "console"), ""), "\n$ ")[1:] {
		command, want, _ := strings.Cut(example, "\n")
		got, err := shell(dir, command).CombinedOutput()
		pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(want)), `\.\.\.`, ".*") + "$"
		if !regexp.MustCompile(pattern).Match(bytes.TrimSpace(got)) || (err != nil) != strings.Contains(want, "lanyard: ") {
			t.Errorf("%s: %v\ngot:\n%s\nwant:\n%s", command, err, got, want)
		}
	}
}

func TestDevFollowsEditsAndSurvivesAKill(t *testing.T) {
	t.Parallel()
	dir, shop := workspace(t)
	const command = "lanyard dev -f . --dir state" // Its own files lie among the manifests.
	infoFile := filepath.Join(dir, "state", "dev.json")
	check(t, os.Mkdir(filepath.Dir(infoFile), 0o700))
	porttest.Local.Pin(t, filepath.Dir(infoFile))
	p := start(t, dir, command)
	data, err := os.ReadFile(infoFile)
	check(t, err)
	var info dev.Info
	check(t, json.Unmarshal(data, &info))
	pod := workload.New(workload.Options{Socket: info.Sockets["shop/checkout"]})
	defer pod.Close()
	ask := func(scope string) error {
		_, err := pod.Token(t.Context(), workload.TokenRequest{Resource: []string{"https://orders.shop.svc"}, Scope: scope})
		return err
	}
	if refusal, ok := errors.AsType[*workload.Error](ask("orders.write")); !ok || refusal.Code != "invalid_scope" {
		t.Fatalf("a scope beyond policy: got %v", refusal)
	}
	before, err := pod.Identity(t.Context())
	check(t, err)

	if out, err := shell(dir, command).CombinedOutput(); err == nil || !bytes.Contains(out, []byte("another lanyard dev is using")) {
		t.Errorf("a second process: %v: %s", err, out)
	}

	save(t, dir, strings.Replace(shop, "access:", "acess:", 1))
	p.await(t, "shop.yaml:14: ProtectedResource shop/orders: spec.acess: unknown field\nThe edit was not applied.")
	check(t, ask("orders.read"))

	shop = strings.Replace(shop, "scopes: [orders.read]", "scopes: [orders.read, orders.write]", 1)
	save(t, dir, shop)
	p.await(t, "Applied.")
	devtest.Eventually(t, func() error { return ask("orders.write") })

	check(t, p.Process.Kill())
	_ = p.Wait()
	p = start(t, dir, command)
	check(t, ask("orders.write"))
	after, err := pod.Identity(t.Context())
	check(t, err)
	if after.Subject != before.Subject || after.Clients[0].KeyThumbprint != before.Clients[0].KeyThumbprint {
		t.Errorf("the pod was %+v and is %+v", before, after)
	}

	save(t, dir, shop[:strings.LastIndex(shop, "---")])
	p.await(t, "pod shop/checkout: deleted")
	if data, err := os.ReadFile(infoFile); err != nil || !bytes.Contains(data, []byte(`"sockets": {}`)) {
		t.Errorf("dev.json after the deletion: %s %v", data, err)
	}

	check(t, p.Process.Signal(syscall.SIGTERM))
	check(t, p.Wait())
	if _, err := os.Stat(infoFile); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("dev.json outlasts the process: %v", err)
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cmd := shell(dir, "lanyard demo")
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + dir, "HOME=" + dir}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, want := range []string{
		`"sub": +"spiffe://cluster.local/ns/shop/sa/checkout/pod/checkout-0/[0-9a-f-]{36}"`, `"cnf": +\{"jkt":"[\w-]{43}"\}`,
		"GET /orders +-> 200 hello, pod checkout-0", "bearer token +-> 401", "own key +-> 401", "checkout-1 +-> 401",
		`sub: corp:ada\s+act: \S+/pod/researcher/\S+\s+act: \S+/pod/planner/`, "refused: actor_unauthorized", "planner's key +-> 401",
		"200 hello, pod researcher of agents, for pod planner of agents, for corp:ada",
		`(?s)/orders/7 +-> 403 interaction_required.*You have approved.*/orders/8 +-> 403.*/orders/7 +-> 200 cancelled.*again +-> 403`, "ms later +-> 401 .*revoked",
	} {
		if !regexp.MustCompile(want).Match(out) {
			t.Errorf("no %s in:\n%s", want, out)
		}
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the demo left %v (%v)", left, err)
	}
}
