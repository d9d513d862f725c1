package docs_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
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
