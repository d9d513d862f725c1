//go:build interop

package node

import (
	"net"
	"testing"
)

func TestScriptGetsItsInput(t *testing.T) {
	const text = "two\nlines"
	if got := Run[string](t, Script{File: "node/testdata/echo.mjs", Input: text}); got != text {
		t.Errorf("got %q", got)
	}
}

func TestServerRunsUntilStopped(t *testing.T) {
	server := Start(t, Script{File: "node/testdata/echo.mjs", Input: "serve"})
	address := Next[string](server)
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	server.Stop()
	if _, err := conn.Read(make([]byte, 1)); err == nil {
		t.Error("it still serves")
	}
}
