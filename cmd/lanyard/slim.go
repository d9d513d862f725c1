package main

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/lanyard-oauth/lanyard/cmd/internal/role"
)

const slimProgram = "lanyard-slim"

func init() {
	commands = append(commands, inGroup(groupRoles, role.Agent), inGroup(groupTools, role.Proxy))
}

func inGroup(group string, command func() *cobra.Command) func() *cobra.Command {
	return func() *cobra.Command {
		cmd := command()
		cmd.GroupID = group
		return cmd
	}
}

// becomeSlim replaces an agent's or a proxy's process by the slim program, if that is beside this one, as it is in
// the image. It never looks in PATH.
func becomeSlim(args []string) error {
	if len(args) < 2 || args[1] != "agent" && args[1] != "proxy" {
		return nil
	}
	self, err := os.Executable()
	if err != nil || filepath.Base(self) == slimProgram {
		return err
	}
	err = syscall.Exec(filepath.Join(filepath.Dir(self), slimProgram), args, os.Environ()) //nolint:gosec // whoever can write there can replace this program too
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
