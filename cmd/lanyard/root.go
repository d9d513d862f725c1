package main

import (
	"github.com/spf13/cobra"

	"github.com/lanyard-oauth/lanyard/cmd/internal/role"
)

// version is set when a release is linked.
var version string

// The groups in which help lists the commands.
const (
	groupTools = "tools"
	groupRoles = "roles"
)

// commands holds a constructor for each subcommand. Each file adds its own.
var commands []func() *cobra.Command

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "lanyard",
		Short: "An OAuth identity for every pod",
		Long: `Lanyard gives every pod an OAuth identity of its own. A pod asks a local socket for a token
that names that very pod and is bound to a key that it can use but never read.

Linked as kubectl-lanyard in your PATH, this program also runs as "kubectl lanyard".`,
		Example:       "  lanyard demo\n  lanyard doctor\n  lanyard explain checkout -n shop --resource http://orders.shop.svc",
		Version:       role.Version(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddGroup(&cobra.Group{ID: groupTools, Title: "Tools:"}, &cobra.Group{ID: groupRoles, Title: "Roles, which the chart runs:"})
	for _, command := range commands {
		cmd := command()
		cmd.Version = root.Version
		if cmd.ValidArgsFunction == nil && cmd.Flags().Lookup("filename") == nil {
			cmd.ValidArgsFunction = cobra.NoFileCompletions
		}
		root.AddCommand(cmd)
	}
	root.SetVersionTemplate("lanyard version {{.Version}}\n")
	return root
}
