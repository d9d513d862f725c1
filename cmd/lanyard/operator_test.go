package main

import (
	"strings"
	"testing"
)

func TestOperatorRefusesBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"":                                    "--image must name",
		"--image=a --image-pull-policy=never": "Always, IfNotPresent or Never",
		"--image=a --identity-url=http://a":   "must be an https URL",
	} {
		command := newRootCommand()
		command.SetArgs(strings.Fields("operator --kubeconfig=absent " + args))
		if err := command.ExecuteContext(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}
