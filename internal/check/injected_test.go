package check_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestWarningsOfAnInjectedAPI(t *testing.T) {
	const (
		resource = `
---
{apiVersion: lanyard.dev/v1alpha1, kind: ProtectedResource, metadata: {name: %[1]s}, spec: {resource: 'http://%[1]s.default.svc', servedBy: [orders]}}`
		gateway = `
---
{apiVersion: lanyard.dev/v1alpha1, kind: OAuthClient, metadata: {name: gateway}, spec: {workload: {serviceAccounts: [gateway]}}}`
		api = `{apiVersion: lanyard.dev/v1alpha1, kind: OAuthClient, metadata: {name: orders}, spec: {workload: {serviceAccounts: [orders]}}}
---
{apiVersion: v1, kind: Pod, metadata: {name: orders, labels: {app: orders, lanyard.dev/inject: "true"}, annotations: {lanyard.dev/serve: http}},
  spec: {serviceAccountName: orders, containers: [{name: app, image: app, ports: [{name: http, containerPort: 8080}]}]}}
---
{apiVersion: v1, kind: Service, metadata: {name: orders}, spec: {selector: {app: orders}, ports: [{port: 80, targetPort: http}]}}`
	)
	one := api + fmt.Sprintf(resource, "orders")
	two := one + fmt.Sprintf(resource, "admin")
	byNumber := strings.Replace(one, "targetPort: http", "targetPort: 8080", 1)
	edited := func(edits ...string) string { return strings.NewReplacer(edits...).Replace(one) }
	const plain = "'http://orders.default.svc'"
	bySelector := func(selector string) string {
		return strings.Replace(byNumber, "serviceAccounts: [orders]", "podSelector: "+selector, 1)
	}
	const web = "{apiVersion: v1, kind: Pod, metadata: {name: web, labels: {app: web, tier: front}}, spec: {serviceAccountName: web}}\n---\n"
	const goesRound = "the Service orders goes round the proxy of Pod default/orders"
	for name, c := range map[string]struct{ manifests, want string }{
		"a targetPort by name":       {one, ""},
		"a targetPort by number":     {byNumber, goesRound},
		"beside another pod":         {web + byNumber, goesRound},
		"labels of two pods":         {web + strings.Replace(byNumber, "selector: {app: orders}", "selector: {app: orders, tier: front}", 1), ""},
		"a Service with no selector": {strings.Replace(byNumber, "selector: {app: orders}, ", "", 1), ""},
		"a client by labels":         {web + bySelector("{matchLabels: {app: orders}}"), goesRound},
		"a client by an expression":  {web + bySelector("{matchExpressions: [{key: tier, operator: DoesNotExist}]}"), goesRound},
		"a client of no pod":         {web + bySelector("{matchLabels: {app: orders, tier: front}}"), ""},
		"a Service for other pods":   {strings.Replace(byNumber, "selector: {app: orders}", "selector: {app: web}", 1), ""},
		"a targetPort of no pod":     {edited("targetPort: http", "targetPort: web"), "has the targetPort web, and its pods no port of that name"},
		"no port for https":          {edited(plain, "'https://orders.default.svc', urls: ["+plain+"]"), "calls to https://orders.default.svc reach no pod"},
		"the port in another URL":    {edited("port: 80,", "port: 81,", plain, plain+", urls: ['http://orders.default.svc:81']"), ""},
		"headless at port 80":        {edited("{selector:", "{clusterIP: None, selector:"), "with the pods' port, 8080"},
		"headless at a pod's port":   {edited("{selector:", "{clusterIP: None, selector:", plain, plain+", urls: ['http://*.orders.default.svc:8080']"), ""},
		"only the label":             {edited("lanyard.dev/serve: http", ""), "nothing verifies its calls"},
		"only the label, in Audit":   {edited("lanyard.dev/serve: http", "", "servedBy:", "mode: Audit, servedBy:"), ""},
		"a gateway may verify":       {gateway + "\n---\n" + edited("lanyard.dev/serve: http", "", "servedBy: [orders]", "servedBy: [orders, gateway]"), ""},
		"two resources at a path":    {two, "the annotation lanyard.dev/resource"},
		"one of them named":          {strings.Replace(two, "serve: http", "serve: http, lanyard.dev/resource: 'http://orders.default.svc'", 1), ""},
	} {
		objects, err := manifest.Parse("test.yaml", []byte(c.manifests))
		if err != nil {
			t.Fatal(err)
		}
		verdicts, err := check.Manifests(objects, resolve.Settings{Namespace: "lanyard", IdentityURL: "https://id.test", ClusterDomain: "cluster.local"})
		if err != nil {
			t.Fatal(err)
		}
		if got := verdicts[len(verdicts)-1].Warning; !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
