//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// A client's keys are tied to it in another way than a server's, and a restore has to cut both ties.
const clientWithKeys = `
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: keyed}
spec: {authorizationServer: $NS, authMethod: private_key_jwt, workload: {serviceAccounts: [keyed]}}`

// recovery is an installation on its way through docs/operate/upgrade.md. The traffic has a server of its own, and the
// mutual load uses the default one. Their pods run throughout.
type recovery struct {
	*traffic
	mutual *mutualLoad
	page   page
	// dir is where the page's commands run, and values are those of the chart.
	dir, values string
}

// The disaster is the page's own way to destroy Lanyard, which leaves no CRD, resource, key or state.
func TestRestoreAfterLosingEverything(t *testing.T) {
	r := newRecovery(t)
	r.follow(t, "--reset-then-reuse-values")
	if users := r.follow(t, ".csi.driver"); !hasLine(users, string(r.ns)+"/"+r.caller.Name) || hasLine(users, r.shell.Namespace+"/") {
		t.Errorf("the pods with a Lanyard volume are said to be\n%s", users)
	}

	keys, trusted := r.publicKeys(t), r.caller.trusted(t)
	podsCA := r.mutual.orders.certificate(t).bundle[0]
	if len(keys) != 7 {
		t.Fatalf("want five key sets and two CAs, got %v", keys)
	}
	token := r.newToken(t)
	r.commitResources(t)
	r.follow(t, "> backup.yaml")
	r.wantNoStoreInBackup(t)
	r.revokeToken(t, token)

	r.loseEverything(t)
	r.restore(t)
	back := time.Now()
	eventually(t, "the keys and the CAs are those of the backup", func() error {
		if now := r.publicKeys(t); !maps.Equal(now, keys) {
			return fmt.Errorf("they were\n%v, and are now\n%v", keys, now)
		}
		return nil
	})
	r.awaitEveryRole(t, trusted)
	r.caller.awaitEach(t, r.now(t), lanes, succeededAttempt)
	r.mutual.await(t, "the pods have certificates from the old workload CA", func(c podCertificate) error {
		if !c.bundle[0].Equal(podsCA) {
			return errors.New("one trusts another")
		}
		return c.leaf.CheckSignatureFrom(podsCA)
	})
	t.Logf("calls worked %s after the restore", time.Since(back).Round(time.Second))

	// The revocation in Git holds.
	r.wantStillRevoked(t, r.now(t))

	// The token that was revoked after the backup stays so, though it has not expired and the key that signed it is back.
	fresh := r.newToken(t)
	r.awaitAccepted(t, fresh)
	r.caller.present(t, token, r.ns.orders()).must(t, challenged("invalid_token"))
	if active := decode[[]bool](t, r.api.eventualProbe(t, encode(t, []string{fresh, token}), "introspect")); !active[0] || active[1] {
		t.Errorf("a new token has active %t, and the revoked one %t", active[0], active[1])
	}
}

func newRecovery(t *testing.T) *recovery {
	t.Helper()
	r := &recovery{mutual: declareMutualLoad(t), page: readPage(t, "operate/upgrade.md"), dir: t.TempDir()}
	r.traffic = defaultTraffic(t)
	r.ns.apply(t, clientWithKeys)
	r.ns.waitReady(t, "oauthclient/keyed")
	r.mutual.begin(t)
	r.values = run(t, "", "helm", "get", "values", "lanyard", "--namespace", system, "--output", "yaml")
	if err := os.CopyFS(filepath.Join(r.dir, "charts", "lanyard"), os.DirFS(chart)); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(r.dir, "values.yaml"), []byte(r.values), 0o600); err != nil {
		t.Fatal(err)
	}
	return r
}

// follow runs the page's commands that have some words.
func (r *recovery) follow(t *testing.T, words string) string {
	t.Helper()
	return r.run(t, r.page.block(t, words))
}

func (r *recovery) run(t *testing.T, commands string) string {
	t.Helper()
	return run(t, "", "bash", "-euo", "pipefail", "-c", "cd \"$0\"\n"+commands, r.dir)
}

// restore runs the page's commands. Until the resources have been applied, in whatever order, nothing may run that could
// vouch for a revoked pod or give it a token.
func (r *recovery) restore(t *testing.T) {
	t.Helper()
	const apply = "kubectl apply --recursive"
	before, after, _ := strings.Cut(r.page.block(t, apply), apply)
	r.run(t, before)
	if made := namespace(system).kubectl(t, "get", "secrets,configmaps,deployments", "--selector", "app.kubernetes.io/managed-by=lanyard-operator", "--output", "name"); made != "" {
		t.Errorf("before the restore, there are\n%s", made)
	}
	if operators := namespace(system).kubectl(t, "get", "deployment/lanyard-operator", "--output", "jsonpath={.spec.replicas}"); operators != "0" {
		t.Errorf("before the restore, the operator has %s replicas", operators)
	}
	r.run(t, apply+after)
}

// publicKeys returns the CAs, and the key sets of the objects in this test that have one, by their names.
func (r *recovery) publicKeys(t *testing.T) map[string]string {
	t.Helper()
	found := map[string]string{}
	add := func(ns namespace, field string, objects ...string) {
		args := append([]string{"get", "--ignore-not-found", "--output", "jsonpath=" + field}, objects...)
		if value := ns.kubectl(t, args...); value != "" {
			found[objects[0]] = value
		}
	}
	for _, object := range []string{"instanceissuer/default", "clientattester/default", "authorizationserver/default", "authorizationserver/" + r.serverName, "oauthclient/keyed"} {
		add(r.ns, "{.status.jwks}", object)
	}
	add(system, `{.data.ca\.crt}`, "configmap/lanyard-ca")
	add(system, `{.data.ca\.crt}`, "secret/"+workloadCA)
	return found
}

// commitResources writes the resources to the folder deploy as they were applied, which is how Git would have them.
func (r *recovery) commitResources(t *testing.T) {
	t.Helper()
	applied := func(ns namespace, others ...string) string {
		objects := strings.Fields(ns.kubectl(t, "get", "oauthclients,protectedresources,instancerevocations", "--output", "name"))
		return ns.kubectl(t, slices.Concat([]string{"apply", "view-last-applied", "--output", "json"}, others, objects)...)
	}
	resources := applied(r.ns, "authorizationserver/"+r.serverName) + applied(r.mutual.ns)
	deploy := filepath.Join(r.dir, "deploy")
	if err := errors.Join(os.Mkdir(deploy, 0o700), os.WriteFile(filepath.Join(deploy, "resources.json"), []byte(resources), 0o600)); err != nil {
		t.Fatal(err)
	}
}

// wantNoStoreInBackup also looks for a store's key. A restore would put that over the key that a running server has read,
// and the server would lose its store when it next starts.
func (r *recovery) wantNoStoreInBackup(t *testing.T) {
	t.Helper()
	saved := kubectl(t, "", "create", "--dry-run=client", "--filename", filepath.Join(r.dir, "backup.yaml"), "--output", "name")
	if hasLine(saved, "secret/lanyard-store-") || hasLine(saved, "secret/lanyard-storage-") {
		t.Errorf("the backup has\n%s", saved)
	}
}

func (r *recovery) newToken(t *testing.T) string {
	t.Helper()
	return result[tokenResponse](t, r.caller.callUntil(t, newTokenRequest(r.ns.orders()), succeeded)).AccessToken
}

func (r *recovery) awaitAccepted(t *testing.T, token string) {
	t.Helper()
	eventually(t, "the API accepts the token", func() error { return succeeded(r.caller.present(t, token, r.ns.orders())) })
}

// revokeToken sends a token that the API accepts to /revoke, and returns once the API refuses it.
func (r *recovery) revokeToken(t *testing.T, token string) {
	t.Helper()
	r.awaitAccepted(t, token)
	eventually(t, "/revoke takes the token", func() error {
		endpoint := r.serverURL() + "/revoke"
		assertion := result[struct{ Assertion string }](t, r.caller.callUntil(t, postForm(socket+"/v1/assertion", nil), succeeded)).Assertion
		proof := result[struct{ Proof string }](t, r.caller.call(t, postForm(socket+"/v1/proof", url.Values{"method": {"POST"}, "url": {endpoint}}))).Proof
		form := url.Values{"token": {token}, "client_id": {r.ns.clientID("checkout")}, "client_instance_assertion": {assertion}}
		return succeeded(r.caller.call(t, postForm(endpoint, form).with("DPoP", proof)))
	})
	eventually(t, "the API refuses the token", func() error { return challenged("revoked")(r.caller.present(t, token, r.ns.orders())) })
}

// loseEverything destroys Lanyard. If the test then fails, the tests after it still get one.
func (r *recovery) loseEverything(t *testing.T) {
	t.Helper()
	t.Cleanup(func() {
		if t.Failed() {
			helm(t, r.values, "upgrade", "--install", "lanyard", chart, "--create-namespace", "--force-conflicts", "--values", "-")
		}
	})
	helm(t, "", "uninstall", "lanyard")
	r.follow(t, "kubectl delete namespace")
}

// awaitEveryRole returns once every node trusts the given CAs, and every replica of the issuer and of the servers has a
// certificate from those.
func (r *recovery) awaitEveryRole(t *testing.T, trusted []string) {
	t.Helper()
	witness := r.ns.run(t, "newcomer", "checkout", idle, onNode(otherNode(t, r.node())))
	r.spread(t, "every role is back at the old CA", func() error {
		for _, p := range []pod{r.caller, witness} {
			if !slices.Equal(p.trusted(t), trusted) {
				return fmt.Errorf("%s trusts another", p.Spec.NodeName)
			}
		}
		_, err := r.served(t)
		return errors.Join(err, succeeded(r.caller.call(t, get(serverURL+"/jwks.json"))))
	})
	witness.callUntil(t, tokenRequest(r.ns.orders()), succeeded)
	installed(t)
}
