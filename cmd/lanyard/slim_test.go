package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/kubetest"
)

func TestOnlyAgentAndProxyBecomeSlim(t *testing.T) {
	if args := os.Getenv("SLIM_TEST_ARGS"); args != "" { // This is the copy that the test runs.
		kubetest.Must(t, becomeSlim(strings.Fields(args)))
		return
	}
	self, err := os.Executable()
	kubetest.Must(t, err)
	program, err := os.ReadFile(self)
	kubetest.Must(t, err)
	dir := t.TempDir()
	kubetest.Must(t, os.WriteFile(filepath.Join(dir, "lanyard"), program, 0o700))
	expect := func(args, want string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), filepath.Join(dir, "lanyard"), "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "SLIM_TEST_ARGS="+args)
		if got, err := cmd.CombinedOutput(); !strings.Contains(string(got), want) {
			t.Errorf("%s: got %q and %v, want %q", args, got, err, want)
		}
	}
	expect("lanyard agent", "PASS")
	kubetest.Must(t, os.WriteFile(filepath.Join(dir, slimProgram), []byte("#!/bin/sh\necho slim \"$@\"\n"), 0o700))
	expect("lanyard agent --sidecar", "slim agent --sidecar")
	expect("lanyard proxy", "slim proxy")
	expect("lanyard server agent", "PASS")
	expect("lanyard", "PASS")
	kubetest.Must(t, os.Chmod(filepath.Join(dir, slimProgram), 0o600))
	expect("lanyard agent", "permission denied")
}
