package check_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestRevocationThatNamesAWorkload(t *testing.T) {
	const manifests = `{apiVersion: lanyard.dev/v1alpha1, kind: InstanceRevocation, metadata: {name: r, namespace: %s}, spec: {podName: %s}}
---
{apiVersion: apps/v1, kind: Deployment, metadata: {name: web, namespace: shop}, spec: {template: {spec: {containers: [{name: app}]}}}}
---
{apiVersion: v1, kind: Pod, metadata: {name: report, namespace: shop}, spec: {containers: [{name: app}]}}`
	for pod, want := range map[string]string{
		"shop/web":    "spec.podName: web is a Deployment, and none of its pods is revoked",
		"shop/web-0":  "",
		"shop/report": "",
		"front/web":   "",
	} {
		namespace, name, _ := strings.Cut(pod, "/")
		objects, err := manifest.Parse("test.yaml", fmt.Appendf(nil, manifests, namespace, name))
		if err != nil {
			t.Fatal(err)
		}
		verdicts, err := check.Manifests(objects, resolve.Settings{Namespace: "lanyard", IdentityURL: "https://id.test", ClusterDomain: "cluster.local"})
		if err != nil {
			t.Fatal(err)
		}
		if got := verdicts[0].Warning; !strings.HasPrefix(got, want) || (got == "") != (want == "") {
			t.Errorf("%s: got %q, want %q", pod, got, want)
		}
	}
}
