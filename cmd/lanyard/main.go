// Lanyard gives every pod an OAuth identity of its own. This one program holds all its roles.
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/lanyard-oauth/lanyard/cmd/internal/role"
	"github.com/lanyard-oauth/lanyard/internal/cli/terminal"
)

func main() {
	role.Release = version
	if err := becomeSlim(os.Args); err != nil {
		fmt.Fprintln(os.Stderr, "lanyard: going on without "+slimProgram+":", err)
	}
	takeLibraryLogs()
	root := commandFor(os.Args)
	root.PersistentPreRun = func(cmd *cobra.Command, _ []string) {
		if cmd.Annotations[readsInBulk] != "" {
			role.CollectSeldom()
		}
	}
	err := root.ExecuteContext(role.UntilSignal())
	if status, ok := errors.AsType[exitStatus](err); ok {
		os.Exit(int(status))
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "lanyard:", terminal.Lines(err.Error()))
		os.Exit(1)
	}
}
