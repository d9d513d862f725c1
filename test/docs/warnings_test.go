package docs_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestExamplesDescribeNoRefusedDelegation(t *testing.T) {
	manifests := map[string][]string{}
	for _, file := range []string{"examples/quickstart.yaml", "examples/shop.yaml", "examples/delegation.yaml"} {
		manifests[file] = []string{read(t, file)}
	}
	for _, page := range []string{"docs/guides/access-rules.md", "docs/reference/clients.md", "docs/guides/sign-in.md", "docs/reference/revocation.md"} {
		manifests[page] = examples(t, page, "yaml")
	}
	for _, block := range examples(t, "docs/guides/external-servers.md", "yaml") { // Its examples are alternatives, which declare the same objects.
		if strings.Contains(block, "Delegate") {
			manifests["docs/guides/external-servers.md"] = []string{block}
		}
	}
	ofDelegation := regexp.MustCompile(`spec\.(access|downstream|trustedIssuers)\b`)
	settings := resolve.Settings{Namespace: names.DefaultNamespace, IdentityURL: "https://id.test", ClusterDomain: "cluster.local"}
	for name, documents := range manifests {
		verdicts, err := check.Manifests(devtest.Parse(t, documents...), settings)
		if err != nil || len(verdicts) == 0 {
			t.Fatalf("%s: %d verdicts, and %v", name, len(verdicts), err)
		}
		for _, verdict := range verdicts {
			if ofDelegation.MatchString(verdict.Warning) {
				t.Errorf("%s: %s", name, verdict)
			}
		}
	}
}
