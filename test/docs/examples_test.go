package docs_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// examples returns a page's code blocks in one language.
func examples(t *testing.T, page, language string) []string {
	t.Helper()
	var found []string
	for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(read(t, page), -1) {
		found = append(found, m[1])
	}
	if len(found) == 0 {
		t.Fatalf("%s has no %s example", page, language)
	}
	return found
}

func TestManifestsBecomeReady(t *testing.T) {
	const secret = "{apiVersion: v1, kind: Secret, metadata: {name: registration, namespace: lanyard-system}, stringData: {initialAccessToken: x}}"
	for _, page := range []string{"docs/guides/access-rules.md", "docs/reference/clients.md", "docs/reference/revocation.md", "docs/reference/store.md"} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			devtest.Start(t, append(examples(t, page, "yaml"), secret)...)
		})
	}
}

func TestTheSocketsVolumeGivesAPodAnIdentity(t *testing.T) {
	t.Parallel()
	spec := strings.ReplaceAll("\n"+examples(t, "docs/reference/socket.md", "yaml")[0], "\n", "\n  ")
	env := devtest.Start(t,
		"{apiVersion: lanyard.dev/v1alpha1, kind: OAuthClient, metadata: {name: app, namespace: shop}, spec: {workload: {serviceAccounts: [app]}}}",
		"apiVersion: v1\nkind: Pod\nmetadata: {name: app, namespace: shop}\nspec:\n  serviceAccountName: app"+spec)
	if identity, err := env.Pod("shop/app").Identity(t.Context()); err != nil || len(identity.Clients) != 1 {
		t.Errorf("got %+v, %v", identity, err)
	}
}

func TestEmptyingTheStoreDeletesItsKey(t *testing.T) {
	want := "kubectl delete secret " + names.ServerStorageSecret("default") + " "
	if got := examples(t, "docs/reference/store.md", "sh")[0]; !strings.HasPrefix(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestJSONExamplesParse(t *testing.T) {
	for _, block := range examples(t, "docs/guides/clouds-and-vault.md", "json") {
		if !json.Valid([]byte(block)) {
			t.Errorf("this is not JSON: %s", block)
		}
	}
}

// A dry run refuses a target that does not exist, and its commands show whether a variable has an effect.
func TestMakeExamples(t *testing.T) {
	t.Parallel()
	dir, _ := filepath.Abs(root)
	read(t, "Makefile") // The test cache knows only of what a test reads.
	for page, want := range map[string]string{
		"README.md":                    "bin/lanyard demo",
		"docs/start/install.md":        "-name 'registry.example.com/lanyard:",
		"docs/internals/benchmarks.md": "./test/bench -rounds",
	} {
		dryRun := fmt.Sprintf("make() { MAKEFLAGS= command make --dry-run -C %q \"$@\"; }\n", dir)
		if out := shell(t, t.TempDir(), dryRun+examples(t, page, "sh")[0]); !strings.Contains(out, want) {
			t.Errorf("the example of %s would not run %q:\n%s", page, want, out)
		}
	}
}

func TestDelegationExample(t *testing.T) {
	t.Parallel()
	manifests := read(t, "examples/delegation.yaml")
	if !strings.Contains(manifests, examples(t, "docs/concepts/delegation.md", "yaml")[0]) {
		t.Error("the page does not quote its example")
	}
	pods := []string{"tools", "worker", "planner"}
	dir := t.TempDir()
	env := devtest.StartWith(t, dev.Config{Dir: dir, StandIns: []string{"corp"}}, manifests)
	idToken, err := dev.IDToken(dir, dev.IDTokenRequest{User: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	script := regexp.MustCompile(`# In the (\w+).*`).ReplaceAllStringFunc(examples(t, "docs/concepts/delegation.md", "sh")[0], func(line string) string {
		return "LANYARD_SOCKET=" + env.Report().Sockets["agents/"+strings.Trim(strings.Fields(line)[3], ":")]
	})
	cmd := exec.CommandContext(t.Context(), "sh", "-c", script)
	cmd.Env = append(os.Environ(), "ID_TOKEN="+idToken)
	out, err := cmd.CombinedOutput()
	token, parseErr := jwt.Parse(strings.TrimSpace(string(out)))
	if err != nil || parseErr != nil {
		t.Fatalf("%v: %s", err, out)
	}
	var claims accesstoken.Claims
	if err := token.Claims(&claims); err != nil {
		t.Fatal(err)
	}
	if claims.Subject != "corp:alice" || claims.Scope.String() != "orders.read" || len(claims.Actors.Actors()) != len(pods) {
		t.Fatalf("got %+v", claims)
	}
	for i, actor := range claims.Actors.Actors() {
		if !strings.Contains(actor.Subject, "/pod/"+pods[i]+"/") {
			t.Errorf("actor %d is %s, want the pod %s", i, actor.Subject, pods[i])
		}
	}
}
