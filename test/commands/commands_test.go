// Package commands_test measures the CPU time of each of the program's tools, as a process, on a small and a large input.
package commands_test

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	appsv1 "k8s.io/api/apps/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

const explainArguments = "explain deployment/app-1 -n team-0 --resource https://app-2.team-0.svc/items/7"

// program is the built command line, with the variables that it runs with.
type program struct {
	path      string
	variables []string
}

func (p program) command(b *testing.B, arguments string) *exec.Cmd {
	cmd := exec.CommandContext(b.Context(), p.path, strings.Fields(arguments)...)
	cmd.Env = append(os.Environ(), p.variables...)
	return cmd
}

// measure reports the mean CPU time of the processes that run gives, once they have ended.
func measure(b *testing.B, name string, run func(*testing.B) *os.ProcessState) {
	b.Run(name, func(b *testing.B) {
		var cpu time.Duration
		for b.Loop() {
			state := run(b)
			cpu += state.UserTime() + state.SystemTime()
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(cpu.Seconds()*1000/float64(b.N), "cpu-ms/op")
	})
}

// time measures a command. Its output must have want, which shows that it did the whole of its work.
func (p program) time(b *testing.B, arguments, input, want string) {
	name, _, _ := strings.Cut(arguments, " ")
	measure(b, name, func(b *testing.B) *os.ProcessState {
		cmd := p.command(b, arguments)
		cmd.Stdin = strings.NewReader(input)
		if out, err := cmd.CombinedOutput(); !bytes.Contains(out, []byte(want)) {
			b.Fatalf("%v, and no %q in:\n%.2000s", err, want, out)
		}
		return cmd.ProcessState
	})
}

func BenchmarkCommands(b *testing.B) {
	p := program{path: filepath.Join(b.TempDir(), "lanyard"), variables: []string{"KUBECONFIG=" + os.DevNull}}
	if out, err := exec.CommandContext(b.Context(), "go", "build", "-o", p.path, "../../cmd/lanyard").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	b.Run("fixed", func(b *testing.B) {
		p.time(b, "secret", "", "secretHash")
		p.time(b, "demo", "", "revo")
	})
	for _, size := range []int{10, 5000} {
		b.Run(fmt.Sprint("manifests-", size), func(b *testing.B) { p.onManifests(b, spread(size)) })
		b.Run(fmt.Sprint("cluster-", size), func(b *testing.B) { p.onCluster(b, spread(size)) })
		b.Run(fmt.Sprint("tokens-", size), func(b *testing.B) { p.onTokens(b, size) })
	}
	b.Run("manifests-crowded", func(b *testing.B) { p.onManifests(b, crowded) })
	b.Run("cluster-crowded", func(b *testing.B) { p.onCluster(b, crowded) })
}

func (p program) onManifests(b *testing.B, e estate) {
	dir := e.write(b, unchanged)
	p.time(b, "check -f "+dir, "", nameOf(e.services-1)+": Ready")
	p.time(b, explainArguments+" -f "+dir, "", "The pod gets a token.")
	p.time(b, "graph -f "+dir, "", "served by")
	p.time(b, "diff --base "+dir+" -f "+e.write(b, withoutOneRule), "", "Somebody loses access.")
	p.time(b, "inject --image lanyard -f "+dir, "", "name: "+names.InjectedProxy)
	e.services = min(e.services, 1000) // Dev runs no more pods than that.
	dir = e.write(b, unchanged)
	measure(b, "dev", func(b *testing.B) *os.ProcessState {
		cmd := p.command(b, "dev -f "+dir+" --dir "+b.TempDir())
		cmd.Stderr = os.Stderr
		out, err := cmd.StdoutPipe()
		kubetest.Must(b, err)
		kubetest.Must(b, cmd.Start())
		lines := bufio.NewScanner(out)
		lines.Buffer(nil, 16<<20)
		for lines.Scan() && !strings.HasPrefix(lines.Text(), "Serving.") {
		}
		kubetest.Must(b, cmd.Process.Signal(os.Interrupt))
		_, _ = io.Copy(io.Discard, out)
		kubetest.Must(b, cmd.Wait())
		return cmd.ProcessState
	})
}

func (p program) onCluster(b *testing.B, e estate) {
	api, err := kubetest.Start("../..")
	kubetest.Must(b, err)
	b.Cleanup(func() { kubetest.Must(b, api.Stop()) })
	kubeconfig := filepath.Join(b.TempDir(), "kubeconfig")
	kubetest.Must(b, os.WriteFile(kubeconfig, api.AdminKubeconfig(), 0o600))
	p.variables = []string{"KUBECONFIG=" + kubeconfig}
	api.Apply(b, `{apiVersion: v1, kind: Namespace, metadata: {name: `+names.DefaultNamespace+`}}
---
{apiVersion: lanyard.dev/v1alpha1, kind: InstanceIssuer, metadata: {name: default}, spec: {}}
---
{apiVersion: lanyard.dev/v1alpha1, kind: AuthorizationServer, metadata: {name: default}, spec: {oidc: {audiences: [{value: vault, clients: [{namespace: team-0}]}]}}}`)
	p.withOperator(b, api, func() {})
	createEstate(b, api, e.write(b, unchanged))

	p.time(b, explainArguments, "", "the rules allow the scopes")
	p.time(b, "graph", "", "served by")
	p.time(b, "diff -f "+e.write(b, withoutOneRule), "", "Somebody loses access.")
	p.time(b, "doctor", "", "proxies")
	p.time(b, "revoke app-3-x -n team-0", "", "app-3-x")
	p.time(b, "oidc-documents "+b.TempDir(), "", "Publish")
	p.withOperator(b, api, func() {
		p.time(b, "rotate keys instanceissuer/default --compromised --timeout 5m -o json", "", "outcome")
	})
}

// withOperator runs the operator until its server is Ready, and then for as long as do takes.
func (p program) withOperator(b *testing.B, api *kubetest.Server, do func()) {
	operator := p.command(b, "operator --image=lanyard --leader-elect=false --health-address= --log-level=error --namespace="+names.DefaultNamespace)
	operator.Stderr = os.Stderr
	kubetest.Must(b, operator.Start())
	defer func() {
		_ = operator.Process.Kill()
		_ = operator.Wait()
	}()
	kubetest.Eventually(b, func() error {
		// There is no kubelet to run the server's pod.
		var server appsv1.Deployment
		if err := api.Client.Get(b.Context(), client.ObjectKey{Namespace: names.DefaultNamespace, Name: names.ServerService("default")}, &server); err != nil {
			return err
		}
		available := fmt.Appendf(nil, `{"status": {"observedGeneration": %d, "replicas": 1, "updatedReplicas": 1, "readyReplicas": 1, "availableReplicas": 1,
  "conditions": [{"type": "Available", "status": "True"}]}}`, server.Generation)
		if err := api.Client.Status().Patch(b.Context(), &server, client.RawPatch(types.MergePatchType, available)); err != nil {
			return err
		}
		if out, _ := p.command(b, "doctor").CombinedOutput(); bytes.Contains(out, []byte("AuthorizationServer default")) {
			return fmt.Errorf("the server is not Ready:\n%.2000s", out)
		}
		return nil
	})
	do()
}

// createEstate creates the objects of a folder, but for Services, which are more than the API server has addresses for.
func createEstate(b *testing.B, api *kubetest.Server, dir string) {
	files, err := filepath.Glob(filepath.Join(dir, "*.yaml"))
	kubetest.Must(b, err)
	var creating errgroup.Group
	creating.SetLimit(8)
	for _, file := range files {
		text, err := os.ReadFile(file)
		kubetest.Must(b, err)
		objects := kubetest.Parse(b, string(text))
		creating.Go(func() error {
			for _, o := range objects {
				if o.GetKind() == "Service" {
					continue
				}
				if err := api.Client.Create(b.Context(), o); err != nil {
					return err
				}
			}
			return nil
		})
	}
	kubetest.Must(b, creating.Wait())
}

// onTokens measures the commands that deal in tokens, where one pod acts for a number of users.
func (p program) onTokens(b *testing.B, users int) {
	const resource = "https://orders.shop.svc"
	login := jwttest.NewKey(b, jwt.ES256)
	keys, err := json.Marshal(login.Set())
	kubetest.Must(b, err)
	dir := b.TempDir()
	env := devtest.StartWith(b, dev.Config{Dir: dir}, devtest.Workload("web"), fmt.Sprintf(`{apiVersion: lanyard.dev/v1alpha1, kind: AuthorizationServer, metadata: {name: default},
  spec: {trustedIssuers: [{name: corp, issuer: 'https://login.invalid', keys: {jwks: %q}, subjectProfile: user, audiences: [{value: web, clients: [{namespace: shop}]}]}]}}
---
{apiVersion: lanyard.dev/v1alpha1, kind: ProtectedResource, metadata: {name: orders, namespace: shop},
  spec: {resource: '%s', access: [{clients: [{name: web}], as: [Self, Delegate]}]}}`, keys, resource))
	var tokens strings.Builder
	pod := env.Pod("shop/web")
	for n := range users {
		idToken := login.Sign(map[string]any{"typ": "JWT"}, map[string]any{
			"iss": "https://login.invalid", "sub": fmt.Sprint("user-", n), "aud": "web", "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
		})
		kubetest.Eventually(b, func() error { // The pod's rate is limited.
			token, err := pod.Token(b.Context(), workload.TokenRequest{Resource: []string{resource}, SubjectToken: idToken})
			if err == nil && n < users/10 { // Inspect reads at most 1 MiB.
				fmt.Fprintln(&tokens, token.AccessToken)
			}
			return err
		})
	}
	p.variables = append(p.variables, workload.SocketEnv+"="+env.Report().Sockets["shop/web"])
	p.time(b, "get delegations --dev "+dir, "", "corp:user-0 ")
	p.time(b, "inspect", tokens.String(), "corp:user-0")
	p.time(b, "token --resource "+resource, "", "eyJ")
	p.time(b, "whoami", "", "spiffe://")
}
