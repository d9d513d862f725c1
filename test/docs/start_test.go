package docs_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// shell runs a script in an empty directory, with that and bin in its PATH, and ends whatever it leaves running.
func shell(t *testing.T, bin, script string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-ec", script)
	cmd.Dir, cmd.SysProcAttr, cmd.WaitDelay = t.TempDir(), &syscall.SysProcAttr{Setpgid: true}, time.Minute
	cmd.Env = append(os.Environ(), "PATH="+bin+":"+cmd.Dir+":"+os.Getenv("PATH"), "KUBECONFIG="+os.DevNull, "KUBERNETES_SERVICE_HOST=", "KUBERNETES_MASTER=")
	out, err := cmd.CombinedOutput()
	if cmd.Process != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	}
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	return string(out)
}

func TestCommandLineExamples(t *testing.T) {
	t.Parallel()
	bin := t.TempDir()
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-o", bin, filepath.Join(root, "cmd/lanyard")).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	t.Run("getting started", func(t *testing.T) {
		const page, mark = "docs/start/first-call.md", "--next--"
		steps, outputs := examples(t, page, "sh"), examples(t, page, "text")
		got := strings.Split(shell(t, bin, strings.Join(steps, "echo "+mark+"\n")+"wait"), mark)
		if len(outputs) != len(got) {
			t.Fatalf("%d steps ran, and the page shows %d outputs", len(got), len(outputs))
		}
		for i, output := range outputs {
			for line := range strings.Lines(output) {
				if !regexp.MustCompile("(?m)^" + strings.ReplaceAll(regexp.QuoteMeta(line), "…", ".+")).MatchString(got[i]) {
					t.Errorf("%q is not in the output of\n%s\n%s", line, steps[i], got[i])
				}
			}
		}
	})
	t.Run("kubectl plugin", func(t *testing.T) {
		out := shell(t, bin, examples(t, "docs/reference/cli.md", "sh")[0]+"kubectl lanyard inspect --help; kubectl __complete lanyard graph -o ''")
		for _, want := range []string{"\n  kubectl lanyard inspect [TOKEN", "| kubectl lanyard inspect\n", "\nmermaid\ndot\njson\n"} {
			if !strings.Contains(out, want) {
				t.Errorf("%q is not in:\n%s", want, out)
			}
		}
	})
	t.Run("a pull request's comment", func(t *testing.T) {
		// The branch takes a scope away from main's rule. The function gh prints what it would post.
		const checkout = `git init -q repository && cd repository && mkdir deploy
echo '{apiVersion: lanyard.dev/v1alpha1, kind: ProtectedResource, metadata: {name: orders, namespace: shop},
  spec: {resource: "https://orders.shop.svc", scopes: [read, write], access: [{clients: [{name: web}], scopes: [read, write]}]}}' > main.yaml
cp main.yaml deploy/orders.yaml && git add deploy
git -c user.name=test -c user.email=test@example.com -c commit.gpgsign=false commit -qm first
git update-ref refs/remotes/origin/main HEAD
sed 's/%s/[read]}/' main.yaml > deploy/orders.yaml
gh() { test "$1 $2 $3" = "pr comment --body-file" && cat "$4"; }
trap 'echo "status $?"; exit 0' EXIT
`
		blocks := examples(t, "docs/reference/cli.md", "console")
		at := slices.IndexFunc(blocks, func(block string) bool { return strings.Contains(block, "gh pr comment") })
		if at < 0 {
			t.Fatal("the page has no such example")
		}
		steps := regexp.MustCompile(`(?m)^\$ `).ReplaceAllString(blocks[at], "")
		for edited, want := range map[string]string{
			`\[read, write\]}`: "- shop/web loses write as Self\n```\nstatus 3\n",
			"nothing":          "**Access:** Nobody gains or loses access.\nstatus 0\n",
		} {
			if out := shell(t, bin, fmt.Sprintf(checkout, edited)+steps); !strings.HasSuffix(out, want) {
				t.Errorf("got\n%s\nwant it to end with\n%s", out, want)
			}
		}
	})
	t.Run("injecting by hand", func(t *testing.T) {
		quickstart, _ := filepath.Abs(filepath.Join(root, "examples/quickstart.yaml"))
		setUp := fmt.Sprintf("set -o pipefail; mkdir deploy; cp %q deploy; kubectl() { test \"$*\" = 'apply -f -' && cat; }\n", quickstart)
		out := shell(t, bin, setUp+examples(t, "docs/reference/injection.md", "sh")[0])
		if got := strings.Count(out, "image: registry.example.com/lanyard:"); got != 2 {
			t.Errorf("%d proxies were added to the two Deployments:\n%s", got, out)
		}
	})
	// Those that need a cluster cannot run here, but --help still refuses a command or a flag that does not exist.
	t.Run("commands and flags exist", func(t *testing.T) {
		command := regexp.MustCompile(`(?m)^ *\$ (lanyard [^|<>#\n]+)`)
		var script strings.Builder
		for _, page := range pages(t) {
			for _, m := range command.FindAllStringSubmatch(read(t, page), -1) {
				script.WriteString(m[1] + " --help > /dev/null\n")
			}
		}
		if script.Len() == 0 {
			t.Fatal("the manual shows no command")
		}
		shell(t, bin, "set -x\n"+script.String())
	})
	t.Run("exit status", func(t *testing.T) {
		const script = `lanyard explain deployment/checkout -f %q --resource orders --scope nonsense > /dev/null || echo $?; lanyard inspect opaque || echo $?`
		quickstart, _ := filepath.Abs(filepath.Join(root, "examples/quickstart.yaml"))
		if out := shell(t, bin, fmt.Sprintf(script, quickstart)); !strings.HasPrefix(out, "1\nlanyard: ") || !strings.HasSuffix(out, "\n1\n") {
			t.Errorf("got %q", out)
		}
	})
}
