// Lanyard gives every pod an OAuth identity of its own. This one program holds all its roles.
package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/lanyard-oauth/lanyard/cmd/internal/role"
	"github.com/lanyard-oauth/lanyard/internal/cli/terminal"
)

// bulkReaders are the commands that read every object, and would spend a third of their time collecting garbage.
var bulkReaders = []string{"check", "diff", "doctor", "explain", "graph", "inject"}

func main() {
	role.Release = version
	if err := becomeSlim(os.Args); err != nil {
		fmt.Fprintln(os.Stderr, "lanyard: going on without "+slimProgram+":", err)
	}
	takeLibraryLogs()
	if len(os.Args) > 1 && slices.Contains(bulkReaders, os.Args[1]) {
		role.CollectSeldom()
	}
	err := commandFor(os.Args).ExecuteContext(role.UntilSignal())
	if status, ok := errors.AsType[exitStatus](err); ok {
		os.Exit(int(status))
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "lanyard:", terminal.Lines(err.Error()))
		os.Exit(1)
	}
}
