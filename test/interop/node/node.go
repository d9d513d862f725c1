// Package node runs the scripts in test/interop, for tests with the build tag interop.
// A script imports `input` and `output` from ./io.mjs. What it logs goes to the test's log.
package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"
)

const (
	patience = 3 * time.Minute  // for each output, and for a script to end
	grace    = 10 * time.Second // for a stopped script to close what it started
)

// Script is one run of a file.
type Script struct {
	File  string   // relative to test/interop
	Input any      // the script's `input`, by way of JSON
	CA    string   // a PEM file to trust beside Node's own roots
	Env   []string // further variables, as NAME=value
}

// Process is a running script. It is stopped when its test ends.
type Process struct {
	t       testing.TB
	file    string
	stdout  *os.File
	outputs *json.Decoder
	cancel  context.CancelFunc
	wait    func() error
}

// Run runs a script to its end, and returns its one output. The test fails if the script does.
func Run[T any](t testing.TB, script Script) T {
	t.Helper()
	p := Start(t, script)
	result := Next[T](p)
	defer time.AfterFunc(patience, p.cancel).Stop()
	if err := p.wait(); err != nil {
		t.Fatalf("%s: %v", script.File, err)
	}
	return result
}

// Start starts a script that keeps running. A server's first output should say where it listens: see Next.
func Start(t testing.TB, script Script) *Process {
	t.Helper()
	p, err := start(t, script)
	if err != nil {
		t.Fatalf("%s: %v (`make interop` installs what it needs)", script.File, err)
	}
	t.Cleanup(p.Stop)
	return p
}

// Next waits for the script's next output.
func Next[T any](p *Process) T {
	p.t.Helper()
	var value T
	if err := errors.Join(p.stdout.SetReadDeadline(time.Now().Add(patience)), p.outputs.Decode(&value)); err != nil {
		p.Stop()
		p.t.Fatalf("%s: reading its output: %v (the script's end: %v)", p.file, err, p.wait())
	}
	return value
}

// Stop ends the script and waits for that.
func (p *Process) Stop() {
	p.cancel()
	_ = p.wait() // it was told to end
}

func start(t testing.TB, script Script) (*Process, error) {
	dir, err := directory()
	if err != nil {
		return nil, err
	}
	input, err := json.Marshal(script.Input)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, "node", filepath.Join(dir, script.File))
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = grace
	cmd.Env = append(os.Environ(), script.Env...)
	if script.CA != "" {
		cmd.Env = append(cmd.Env, "NODE_EXTRA_CA_CERTS="+script.CA)
	}
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	// Unlike StdoutPipe, this has deadlines and can be read after the script has ended.
	stdout, childStdout, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { stdout.Close() })
	defer childStdout.Close()
	cmd.Stdout, cmd.Stderr = childStdout, t.Output()
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() { _, _ = stdin.Write(append(input, '\n')) }() // a script that ends unread is reported by Next
	return &Process{t: t, file: script.File, stdout: stdout, outputs: json.NewDecoder(stdout), cancel: cancel, wait: sync.OnceValue(cmd.Wait)}, nil
}

// directory finds test/interop from any package's directory.
func directory() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		found := filepath.Join(dir, "test", "interop")
		if _, err := os.Stat(filepath.Join(found, "node_modules")); err == nil {
			return found, nil
		}
	}
	return "", errors.Join(fmt.Errorf("test/interop/node_modules: %w", os.ErrNotExist), err)
}
