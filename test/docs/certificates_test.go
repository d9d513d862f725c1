package docs_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/cli/rotate"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
)

func TestDevSaysThatItDoesWithoutCertManager(t *testing.T) {
	t.Parallel()
	const attester = "{apiVersion: lanyard.dev/v1alpha1, kind: ClientAttester, metadata: {name: default}, spec: {certificate: {issuerRef: {name: corp-ca}}}}"
	notes := strings.Join(devtest.Start(t, examples(t, "docs/operate/certificates.md", "yaml")[0], attester).Report().Notes, "\n")
	for _, want := range []string{"tls (ca.crt)", "ClientAttester default: overriding certificate"} {
		if !strings.Contains(notes, want) {
			t.Errorf("the notes lack %q: %s", want, notes)
		}
	}
}

func TestRotateExamples(t *testing.T) {
	for line := range strings.Lines(examples(t, "docs/operate/certificates.md", "sh")[0]) {
		args := slices.DeleteFunc(strings.Fields(line)[2:], func(arg string) bool { return arg == "--compromised" })
		if _, err := rotate.Parse(args, strings.Contains(line, "--compromised")); err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}
