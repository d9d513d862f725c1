package inject

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// test/chart checks what injection does to a pod, beside the admission policy.

func TestManifests(t *testing.T) {
	injector, err := New(Settings{Image: "lanyard", PullPolicy: "Never", ClusterDomain: "cluster.local", Agent: "node"})
	if err != nil {
		t.Fatal(err)
	}
	run := func(text string) (Result, error) {
		return injector.Manifests([]manifest.File{{Name: "a.yaml", Data: []byte(text)}})
	}
	const (
		pod = `metadata: {labels: {app: a, lanyard.dev/inject: "true"}, annotations: {lanyard.dev/serve: http}},
  spec: {containers: [{name: app, image: app, ports: [{name: http, containerPort: 8080}]}]}`
		deployment = "{apiVersion: apps/v1, kind: Deployment, metadata: {name: a}, spec: {template: {" + pod + "}}}\n"
		other      = "# as it was\nkind:   ConfigMap\napiVersion: v1\ndata: {b: '1', a: 0x10}\n"
	)
	for name, text := range map[string]string{
		"a pod":         "{apiVersion: v1, kind: Pod, " + pod + "}",
		"a custom kind": "{apiVersion: argoproj.io/v1alpha1, kind: Rollout, spec: {template: {" + pod + "}}}",
		"a list":        "{apiVersion: v1, kind: List, items: [" + deployment + "]}",
	} {
		result, err := run("---\n" + other + "---\n" + text + "\n---\n" + other)
		got := string(result.YAML)
		if err != nil || len(result.Warnings) > 0 || !strings.HasPrefix(got, other+"---\n") || !strings.HasSuffix(got, "---\n"+other) ||
			strings.Count(got, fmt.Sprint("--inbound=:", names.InjectedPort)) != 1 {
			t.Errorf("%s: got %v, %q and\n%s", name, err, result.Warnings, got)
		}
	}

	service := func(spec string) string {
		return deployment + "---\n{apiVersion: v1, kind: Service, metadata: {name: a}, spec: {selector: {app: a}, " + spec + "}}"
	}
	for text, want := range map[string]string{
		service("ports: [{port: 80, targetPort: http}]"):                    "",
		service("ports: [{port: 80, targetPort: 9090}]"):                    "",
		service("ports: [{port: 80, targetPort: 8080}]"):                    "Set its targetPort to http",
		service("ports: [{port: 8080}]"):                                    "Set its targetPort to http",
		service("clusterIP: None, ports: [{port: 8080, targetPort: http}]"): "It is headless",
		other: "nothing was changed",
		strings.Replace(deployment, "image: app", "image: app, lifecycle: {preStop: {exec: {command: [a]}}}", 1): "its own preStop hook",
	} {
		result, err := run(text)
		if got := strings.Join(result.Warnings, "\n"); err != nil || !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s\ngot %v and %q, want %q", text, err, got, want)
		}
	}

	for text, want := range map[string]string{
		other + "---\n" + strings.Replace(deployment, "serve: http", "serve: web", 1): "a.yaml:6: Deployment a: the annotation lanyard.dev/serve",
		strings.Replace(deployment, `"true"`, "true", 1):                              "cannot unmarshal bool",
		deployment + "---\nkind: [":                                                   "not valid YAML",
	} {
		if result, err := run(text); err == nil || !strings.Contains(err.Error(), want) || result.YAML != nil {
			t.Errorf("%s\ngot %v, want %q and no output", text, err, want)
		}
	}
}
