//go:build e2e

package e2e

import (
	"bufio"
	"bytes"
	"os/exec"
	"strings"
	"testing"
	"time"
)

func revocation(target string) string {
	return "{apiVersion: lanyard.dev/v1alpha1, kind: InstanceRevocation, metadata: {name: revoked}, spec: {" + target + "}}"
}

// watch returns once the pod sees that a token is "active", or that its socket "signs" for it.
// The function that it returns waits for the end of that, and says when it came.
func (p pod) watch(t *testing.T, question, token string) func(*testing.T) time.Time {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "kubectl", "exec", "--stdin", "--namespace", p.Namespace, p.Name, "--", "/probe", "watch", question)
	cmd.Stdin, cmd.Stderr = strings.NewReader(token), &stderr
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	lines := bufio.NewScanner(stdout)
	if !lines.Scan() || lines.Text() != "true" {
		t.Fatalf("%s begins as %q: %v: %s", question, lines.Text(), cmd.Wait(), &stderr)
	}
	var changed time.Time
	done := make(chan error, 1)
	go func() {
		lines.Scan()
		changed = time.Now()
		done <- cmd.Wait()
	}()
	return func(t *testing.T) time.Time {
		t.Helper()
		if err := <-done; err != nil || lines.Text() != "false" {
			t.Fatalf("%s ends as %q: %v: %s", question, lines.Text(), err, &stderr)
		}
		return changed
	}
}

// The probe gives up after two minutes, well before a token expires. The delays are logged, not judged.
func TestEndOfAPodEndsItsTokens(t *testing.T) {
	t.Parallel()
	ns := newShop(t)
	orders := ns.run(t, "orders", "orders", idle)
	start := func(t *testing.T, name string) (pod, string) {
		t.Helper()
		p := ns.run(t, name, "checkout")
		return p, result[tokenResponse](t, p.firstAnswer(t, "main")).AccessToken
	}
	// timed runs a kubectl command, and returns what logs a later event's delay.
	timed := func(t *testing.T, command func()) func(string, time.Time) {
		began := time.Now()
		command()
		took := time.Since(began)
		return func(event string, at time.Time) {
			t.Helper()
			t.Logf("%s %d ms after kubectl began, which took %d ms", event, at.Sub(began).Milliseconds(), took.Milliseconds())
		}
	}

	t.Run("deleted", func(t *testing.T) {
		p, token := start(t, "deleted")
		inactive := orders.watch(t, "active", token)
		log := timed(t, func() { ns.kubectl(t, "delete", "pod", p.Name, "--wait=false") })
		log("inactive", inactive(t))
	})

	t.Run("revoked", func(t *testing.T) {
		p, token := start(t, "revoked")
		sibling, siblingsToken := start(t, "sibling")
		inactive, unsigned := orders.watch(t, "active", token), p.watch(t, "signs", token)
		log := timed(t, func() { ns.apply(t, revocation("podName: "+p.Name)) })
		log("inactive", inactive(t))
		log("the agent stopped signing", unsigned(t))
		p.call(t, tokenRequest(ns.orders())).must(t, refused("access_denied", "InstanceRevocation"))

		// The sibling's token lasts until its own end.
		inactive = orders.watch(t, "active", siblingsToken)
		sibling.checkToken(t, sibling.call(t, tokenRequest(ns.orders())), ns.orders())
		log = timed(t, func() { ns.kubectl(t, "delete", "pod", sibling.Name, "--force") })
		log("inactive on deletion by force", inactive(t))
	})
}
