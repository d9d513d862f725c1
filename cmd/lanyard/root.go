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

// subcommands lists every command of the program.
func subcommands() []*cobra.Command {
	return []*cobra.Command{
		bulkReader(newCheckCommand()),
		newDemoCommand(),
		newDevCommand(),
		bulkReader(newDiffCommand()),
		bulkReader(newDoctorCommand()),
		bulkReader(newExplainCommand()),
		newGetCommand(),
		bulkReader(newGraphCommand()),
		bulkReader(newInjectCommand()),
		newInspectCommand(),
		newOIDCDocumentsCommand(),
		newRevokeCommand(),
		newRotateCommand(),
		newSecretCommand(),
		newTokenCommand(),
		newWhoamiCommand(),
		inGroup(groupTools, role.Proxy()),

		inGroup(groupRoles, role.Agent()),
		newIssuerCommand(),
		newOperatorCommand(),
		newServerCommand(),
	}
}

// readsInBulk is the annotation that bulkReader sets.
const readsInBulk = "readsInBulk"

// bulkReader marks a command that reads every object, and would spend a third of its time collecting garbage.
func bulkReader(cmd *cobra.Command) *cobra.Command {
	cmd.Annotations = map[string]string{readsInBulk: "true"}
	return cmd
}

// inGroup sets the help group of a command that the slim program has too.
func inGroup(group string, cmd *cobra.Command) *cobra.Command {
	cmd.GroupID = group
	return cmd
}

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
	for _, cmd := range subcommands() {
		cmd.Version = root.Version
		if cmd.ValidArgsFunction == nil && cmd.Flags().Lookup("filename") == nil {
			cmd.ValidArgsFunction = cobra.NoFileCompletions
		}
		root.AddCommand(cmd)
	}
	root.SetVersionTemplate("lanyard version {{.Version}}\n")
	return root
}
