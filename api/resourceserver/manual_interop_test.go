//go:build interop

package resourceserver_test

import (
	"os/exec"
	"testing"
)

func TestPythonAPIInTheManual(t *testing.T) {
	runExamples(t, []string{exampleFile("api.py")}, "api.py", func(path string) *exec.Cmd { return exec.CommandContext(t.Context(), "python3", path) })
}

func TestNodeAPIInTheManual(t *testing.T) {
	runExamples(t, []string{exampleFile("api.mjs")}, "api.mjs", func(path string) *exec.Cmd { return exec.CommandContext(t.Context(), "node", path) })
}
