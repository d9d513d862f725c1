package main

import (
	"os/exec"
	"strings"
	"testing"
)

func TestSlimLinksNoKubernetesClient(t *testing.T) {
	packages, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	if err != nil || !strings.Contains(string(packages), "/internal/agent\n") {
		t.Fatalf("go list gave %v: %s", err, packages)
	}
	for name := range strings.Lines(string(packages)) {
		for _, heavy := range []string{"k8s.io/api", "k8s.io/client-go", "sigs.k8s.io/controller-runtime", "cel-go"} {
			if strings.Contains(name, heavy) {
				t.Errorf("it links %s", name)
			}
		}
	}
}
