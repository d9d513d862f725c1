package chart

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func kustomize(t *testing.T, dir string) objects {
	t.Helper()
	out, err := run("", "kubectl", "kustomize", dir)
	if err != nil {
		t.Fatal(err)
	}
	return split(t, out)
}

func TestKustomizeInstallsWhatTheChartDoes(t *testing.T) {
	got := kustomize(t, configDir+"/default")
	maps.Copy(got, kustomize(t, configDir+"/crd"))
	delete(got, "Namespace/lanyard-system")
	if got, want := slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(render(t, "", "--include-crds"))); !slices.Equal(got, want) {
		t.Errorf("kustomize gives\n%q\nand the chart\n%q", got, want)
	}
}

// example returns the YAML block of a page of the manual that starts with the comment "# name".
func example(t *testing.T, path, name string) string {
	t.Helper()
	return block(t, path, "yaml\n# "+name+"\n")
}

// block returns the example of a page that starts with some text, counted from its language's name, without that name.
func block(t *testing.T, path, start string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/" + path)
	if err != nil {
		t.Fatal(err)
	}
	found := regexp.MustCompile("(?s)```(" + regexp.QuoteMeta(start) + ".*?)```").FindSubmatch(page)
	if found == nil {
		t.Fatalf("%s has no example that starts with %q", path, start)
	}
	_, text, _ := strings.Cut(string(found[1]), "\n")
	return text
}

// rendering stands in for the commands that need a cluster. Each that would install something prints it.
const rendering = `cd "$0"
helm() { test "$1" = install; command helm template "${@:2}"; }
kubectl() { if [[ $1 == apply ]]; then test "$3" = -k; echo ---; command kubectl kustomize "$4"; fi; }
`

func renderCommands(t *testing.T, dir, script string) objects {
	t.Helper()
	out, err := run("", "bash", "-euc", rendering+script, dir)
	if err != nil {
		t.Fatal(err)
	}
	return split(t, out)
}

func TestDocumentedHelmInstallSetsTheImageAndTheTrustDomain(t *testing.T) {
	all := renderCommands(t, "../..", block(t, "start/install.md", "sh\nhelm install"))
	wantDocumentedImage(t, all)
	if issuer := all["InstanceIssuer/default"]; !strings.Contains(issuer, "trustDomain: prod.example.com") {
		t.Errorf("got %s", issuer)
	}
}

func TestDocumentedOverlayReplacesEveryImage(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(filepath.Join(dir, "lanyard", "config"), os.DirFS(configDir)); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "kustomization.yaml"), []byte(example(t, "start/install.md", "kustomization.yaml")), 0o600); err != nil {
		t.Fatal(err)
	}
	all := renderCommands(t, dir, block(t, "start/install.md", "sh\nkubectl apply"))
	wantDocumentedImage(t, all)
	if all["CustomResourceDefinition/oauthclients.lanyard.dev"] == "" {
		t.Error("the commands install no CRD")
	}
}

func wantDocumentedImage(t *testing.T, installed objects) {
	t.Helper()
	all := pods(t, installed)
	images := map[string]string{"server": all["operator"].Annotations["lanyard.dev/server-image"]}
	for role, pod := range all {
		images[role] = pod.Spec.Containers[0].Image
	}
	for role, image := range images {
		if !regexp.MustCompile(`^registry\.example\.com/lanyard:\d`).MatchString(image) {
			t.Errorf("%s runs %s", role, image)
		}
	}
}
