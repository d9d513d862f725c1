// Package external_test runs whole installations against servers and issuers that are not theirs, and with them the
// examples in docs/guides/external-servers.md, spire.md and another-cluster.md.
package external_test

import (
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

type object = jwttest.Object

const (
	partnerURL = "https://as.partner.example"
	api        = "https://api.partner.example"
	podName    = "shop/checkout"
	pod        = `{apiVersion: v1, kind: Pod, metadata: {name: checkout, namespace: shop}, spec: {serviceAccountName: checkout,
  containers: [{name: app, image: app}], volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]}}`
)

// The page's examples, in its order.
const (
	partnerYAML = iota
	headersShell
	fixedIDsYAML
	grantYAML
	grantShell
	idJAGShell
	examples
)

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// blocksOf returns the examples of a guide.
func blocksOf(t *testing.T, guide string) []string {
	t.Helper()
	var blocks []string
	for _, match := range regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(string(must(os.ReadFile("../../docs/guides/"+guide))(t)), -1) {
		blocks = append(blocks, match[1])
	}
	return blocks
}

// example returns one of the page's examples, with each old text replaced by the new one after it.
func example(t *testing.T, n int, oldNew ...string) string {
	t.Helper()
	blocks := blocksOf(t, "external-servers.md")
	if len(blocks) != examples {
		t.Fatalf("the page has %d examples, and the tests know %d", len(blocks), examples)
	}
	return strings.NewReplacer(oldNew...).Replace(blocks[n])
}

// partnerAt is the page's first example, for a server at issuer.
func partnerAt(t *testing.T, issuer, ca string) string {
	return example(t, partnerYAML, partnerURL, issuer, "external: {}", fmt.Sprintf("external: {caBundle: %q}", ca))
}

func withMethod(manifest, method string) string {
	return strings.Replace(manifest, "  workload:", "  authMethod: "+method+"\n  workload:", 1)
}

// shell runs a script that has the page's function socket, and returns its JSON output.
func shell(t *testing.T, env *devtest.Env, dir, script string, variables ...string) (output object) {
	t.Helper()
	function, _, _ := strings.Cut(example(t, headersShell), "\nsocket headers")
	command := exec.CommandContext(t.Context(), "sh", "-ec", function+"\n"+script)
	command.Dir, command.Env = dir, append([]string{"PATH=" + os.Getenv("PATH"), "LANYARD_SOCKET=" + env.Report().Sockets[podName]}, variables...)
	out, err := command.CombinedOutput()
	if err != nil || json.Unmarshal(out, &output) != nil {
		t.Fatalf("%s\ngave %v:\n%s", script, err, out)
	}
	return output
}

// declare writes one of Lanyard's kinds. name may be "namespace/name", and spec is the inside of a YAML flow mapping.
func declare(kind, name, spec string, args ...any) string {
	if namespace, rest, ok := strings.Cut(name, "/"); ok {
		name = rest + ", namespace: " + namespace
	}
	return fmt.Sprintf("apiVersion: lanyard.dev/v1alpha1\nkind: %s\nmetadata: {name: %s}\nspec: {%s}", kind, name, fmt.Sprintf(spec, args...))
}

func caOf(t *testing.T, env *devtest.Env) string {
	return string(must(os.ReadFile(env.Report().CA))(t))
}

func caOfWeb(web *httptest.Server) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: web.Certificate().Raw}))
}

// as returns the pod as one of its clients.
func as(t *testing.T, env *devtest.Env, name string) workload.ClientIdentity {
	t.Helper()
	for _, c := range must(env.Pod(podName).Identity(t.Context()))(t).Clients {
		if c.Name == name {
			return c
		}
	}
	t.Fatalf("the pod has no client %s", name)
	return workload.ClientIdentity{}
}

// has compares some members of a JSON object. nil stands for an absent one.
func has(t *testing.T, got, want object) {
	t.Helper()
	for name, value := range want {
		if g, w := jwttest.JSON(t, got[name]), jwttest.JSON(t, value); string(g) != string(w) {
			t.Errorf("%s is %s, want %s", name, g, w)
		}
	}
}

func wantRefusal(t *testing.T, err error, status int, code, phrase string) {
	t.Helper()
	e, ok := errors.AsType[*workload.Error](err)
	if !ok || e.Status != status || e.Code != code || !strings.Contains(e.Description, phrase) {
		t.Fatalf("want %d %s with %q, got %#v", status, code, phrase, err)
	}
}
