package commands_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/kubetest"
)

// estate is a number of services, which fill one namespace after another.
type estate struct{ services, inANamespace int }

// spread returns an estate of the usual shape.
func spread(services int) estate { return estate{services: services, inANamespace: 25} }

// crowded shows what grows with the square of a namespace's size.
var crowded = estate{services: 2000, inANamespace: 2000}

const namespaceText = `apiVersion: v1
kind: Namespace
metadata:
  name: %s
  labels:
    division: d%d
`

// serviceText has what a team writes for one service. NAME, NS, DOWNSTREAM and RULES are replaced.
const serviceText = `---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: NAME
  namespace: NS
spec:
  selector:
    matchLabels: {app: NAME}
  template:
    metadata:
      labels: {app: NAME, lanyard.dev/inject: "true"}
      annotations: {lanyard.dev/serve: http}
    spec:
      serviceAccountName: NAME
      containers:
        - name: app
          image: registry.example.com/NS/NAME:1.4.2
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /healthz, port: http}
---
apiVersion: v1
kind: Service
metadata:
  name: NAME
  namespace: NS
spec:
  selector: {app: NAME}
  ports:
    - {port: 443, targetPort: http}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata:
  name: NAME
  namespace: NS
spec:
  workload:
    serviceAccounts: [NAME]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata:
  name: NAME
  namespace: NS
spec:
  resource: https://NAME.NS.svc
  servedBy: [NAME]
  scopes: [read, write]
  downstream: [DOWNSTREAM]
  routes:
    - {path: /healthz, public: true}
    - {path: /, methods: [GET], scopes: [read]}
    - {path: /, scopes: [write]}
  access:
    - clients: [{namespace: NS}]
      scopes: [read]
RULES`

func (e estate) namespaceOf(service int) string { return fmt.Sprint("team-", service/e.inANamespace) }

func nameOf(service int) string { return fmt.Sprint("app-", service) }

// write writes a file for each namespace, with callers and edges that are drawn at random. It returns their folder.
// The same estate gives the same files, and edit may change each one's text.
func (e estate) write(b *testing.B, edit func(text string) string) string {
	services := e.services
	random := rand.New(rand.NewPCG(1, 2))
	rules := make([]string, services)
	downstream := make([][]string, services)
	client := func(n int) string { return fmt.Sprintf("{namespace: %s, name: %s}", e.namespaceOf(n), nameOf(n)) }
	for n := range services {
		for range random.IntN(4) {
			rules[n] += fmt.Sprintf("    - clients: [%s]\n", client(random.IntN(services)))
		}
		if random.IntN(20) == 0 {
			rules[n] += fmt.Sprintf("    - clients: [{namespaceSelector: {matchLabels: {division: d%d}}}]\n      scopes: [read]\n", random.IntN(10))
		}
		if n == 0 || random.IntN(2) == 0 {
			continue
		}
		above := random.IntN(n)
		downstream[above] = append(downstream[above], fmt.Sprintf("{resource: %s/%s, byScope: {read: [read]}}", e.namespaceOf(n), nameOf(n)))
		rules[n] += fmt.Sprintf("    - clients: [%s]\n      as: [Delegate]\n", client(above))
		if random.IntN(3) == 0 {
			rules[n] += fmt.Sprintf("      when: \"'user' in subject.profiles && 'group-%d' in subject.claims.groups\"\n", n)
		}
	}

	files := map[string]string{}
	for n := range services {
		namespace := e.namespaceOf(n)
		if files[namespace] == "" {
			files[namespace] = fmt.Sprintf(namespaceText, namespace, random.IntN(10))
		}
		files[namespace] += strings.NewReplacer(
			"NAME", nameOf(n), "DOWNSTREAM", strings.Join(downstream[n], ", "), "NS", namespace, "RULES", rules[n]).Replace(serviceText)
	}
	dir := b.TempDir()
	for namespace, text := range files {
		kubetest.Must(b, os.WriteFile(filepath.Join(dir, namespace+".yaml"), []byte(edit(text)), 0o600))
	}
	return dir
}

func unchanged(text string) string { return text }

// withoutOneRule takes a rule from each resource of the first namespace.
func withoutOneRule(text string) string {
	return strings.ReplaceAll(text, "[{namespace: team-0}]", "[{name: app-0}]")
}
