// Package argocd tests the health checks in the Lua interpreter that Argo CD uses.
package argocd

import (
	"os"
	"path/filepath"
	"testing"

	lua "github.com/yuin/gopher-lua"
	"sigs.k8s.io/yaml"
)

func read(t *testing.T, path string, into any) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err == nil {
		err = yaml.Unmarshal(data, into)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// assess runs a check on an object of generation 2. Like Argo CD by default, it has no string library.
func assess(t *testing.T, script, status string) (health, message string) {
	t.Helper()
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer state.Close()
	lua.OpenBase(state)
	for _, chunk := range []string{"obj = {metadata = {generation = 2}, status = " + status + "}", script} {
		if err := state.DoString(chunk); err != nil {
			t.Fatal(err)
		}
	}
	result := state.Get(-1)
	return state.GetField(result, "status").String(), state.GetField(result, "message").String()
}

func TestEveryKindHasAHealthCheck(t *testing.T) {
	const (
		unseen   = "The operator has not seen this generation yet."
		ready    = `{type = "Ready", status = "True", message = "works"}`
		notReady = `{type = "Ready", status = "False", message = "why"}`
	)
	current := func(conditions string) string { return "{observedGeneration = 2, conditions = {" + conditions + "}}" }
	var patch struct{ Data map[string]string }
	read(t, "../../config/argocd/health.yaml", &patch)
	crds, err := filepath.Glob("../../config/crd/bases/*.yaml")
	if err != nil || len(crds) != len(patch.Data) || len(crds) == 0 {
		t.Fatalf("%d checks for %v: %v", len(patch.Data), crds, err)
	}
	for _, path := range crds {
		var crd struct {
			Spec struct {
				Group string
				Names struct{ Kind string }
			}
		}
		read(t, path, &crd)
		script := patch.Data["resource.customizations.health."+crd.Spec.Group+"_"+crd.Spec.Names.Kind]
		for _, c := range []struct{ name, status, health, message string }{
			{"no status", "nil", "Progressing", unseen},
			{"the default status", "{observedGeneration = -1}", "Progressing", unseen},
			{"no conditions", "{observedGeneration = 2}", "Progressing", unseen},
			{"Ready before an edit", "{observedGeneration = 1, conditions = {" + ready + "}}", "Progressing", unseen},
			{"Ready", current(ready), "Healthy", "works"},
			{"Ready with a warning", current(ready + `, {type = "Warning", status = "True", message = "mind"}`), "Healthy", "mind"},
			{"waiting", current(notReady + `, {type = "Reconciling", status = "True"}`), "Progressing", "why"},
			{"stalled", current(`{type = "Stalled", status = "True"}, ` + notReady), "Degraded", "why"},
		} {
			if health, message := assess(t, script, c.status); health != c.health || message != c.message {
				t.Errorf("%s, %s: got %s %q, want %s %q", crd.Spec.Names.Kind, c.name, health, message, c.health, c.message)
			}
		}
	}
}
