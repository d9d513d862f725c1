package main

import (
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
)

var invocation = regexp.MustCompile(`(?m)(^\s*|\| )lanyard `)

// commandFor returns the root command for a command line. By the name of the program it is a plugin of kubectl, or
// the one that kubectl asks for the plugin's completions.
func commandFor(args []string) *cobra.Command {
	root := newRootCommand()
	root.SetArgs(args[1:])
	switch strings.TrimSuffix(filepath.Base(args[0]), ".exe") {
	case "kubectl-lanyard":
		root.Annotations = map[string]string{cobra.CommandDisplayNameAnnotation: "kubectl lanyard"}
		for _, cmd := range append([]*cobra.Command{root}, root.Commands()...) {
			cmd.Example = invocation.ReplaceAllString(cmd.Example, "${1}kubectl lanyard ")
		}
	case "kubectl_complete-lanyard":
		root.SetArgs(append([]string{cobra.ShellCompRequestCmd}, args[1:]...))
	}
	return root
}
