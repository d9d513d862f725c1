//go:build e2e

package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
)

// The lanes of the load, which ./probe/load.go describes.
const (
	callLane  = "call"
	tokenLane = "token"
	storeLane = "store"
)

var (
	lanes       = []string{callLane, tokenLane, storeLane}
	replayLanes = []string{callLane + " replay", storeLane + " replay"}
)

// Tokens outlast the test, so one that is inactive was lost or revoked.
const trafficServer = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: $NS}
spec: {accessTokenLifetime: 1h, podTemplate: {resources: {limits: {memory: 128Mi}}}, %s}`

const trafficPolicy = `
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: checkout}
spec: {authorizationServer: $SERVER, workload: {serviceAccounts: [checkout]}}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: orders}
spec: {authorizationServer: $SERVER, workload: {serviceAccounts: [orders]}}
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders}
spec: {authorizationServer: $SERVER, resource: "http://orders.$NS.svc", servedBy: [orders], access: [{clients: [{name: checkout}]}]}
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: ledger}
spec:
  authorizationServer: $SERVER
  resource: http://ledger.$NS.svc
  tokenFormat: Opaque
  servedBy: [checkout]
  access: [{clients: [{name: checkout}]}]
---
apiVersion: v1
kind: Service
metadata: {name: orders}
spec: {selector: {app: orders}, ports: [{port: 80, targetPort: 8080}]}`

const hostVolume = `
apiVersion: v1
kind: PersistentVolume
metadata: {name: %[1]s}
spec:
  storageClassName: %[1]s
  capacity: {storage: 1Gi}
  accessModes: [ReadWriteOnce]
  hostPath: {path: %[2]s, type: Directory}
  nodeAffinity: {required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [%[3]s]}]}]}}`

// traffic is a namespace under load, as a rule with a server of its own. Its callers are on the shell's node.
type traffic struct {
	ns    namespace
	shell nodeShell
	// serverName is that of the AuthorizationServer, and apiNode is where api runs.
	serverName, apiNode string
	// revoked runs the same load as caller, and has been refused since revokedAt.
	caller, revoked, api pod
	revokedAt            time.Time
}

// attempt is a line of the probe's record.
type attempt struct {
	Lane         string
	Began, Ended time.Time
	Error        string
	Status       int
	Pod          string
	Token        string
	Revoked      bool
}

func newTraffic(t *testing.T) *traffic {
	t.Helper()
	installed(t)
	node, ns := otherNode(t, ""), newNamespace(t)
	return &traffic{shell: shellOn(t, node), ns: ns, serverName: string(ns), apiNode: node}
}

// defaultTraffic has the default store.
func defaultTraffic(t *testing.T) *traffic {
	t.Helper()
	tr := newTraffic(t)
	tr.start(t, "")
	return tr
}

// durableTraffic has an embedded store on a volume.
func durableTraffic(t *testing.T) *traffic {
	t.Helper()
	tr := newTraffic(t)
	name := string(tr.ns)
	applyUntilTheEnd(t, fmt.Sprintf(hostVolume, name, tr.shell.disk(t, name), tr.node()))
	t.Cleanup(func() {
		namespace(system).kubectl(t, "delete", "pvc", tr.server()+"-data", "--ignore-not-found", "--wait=false")
	})
	tr.start(t, "storage: {embedded: {volumeClaim: {storageClassName: $NS, accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}}}")
	return tr
}

func (tr *traffic) node() string      { return tr.shell.Spec.NodeName }
func (tr *traffic) server() string    { return "lanyard-server-" + tr.serverName }
func (tr *traffic) serverURL() string { return "https://" + tr.server() + "." + system + ".svc" }

// start takes more fields for the server's spec, and returns once the load flows.
func (tr *traffic) start(t *testing.T, fields string) {
	t.Helper()
	ns := tr.ns
	t.Cleanup(func() {
		kubectl(t, "", "delete", "authorizationserver", string(ns), "--ignore-not-found")
		// The garbage collector would do this, but perhaps only after the server's disk has gone.
		namespace(system).kubectl(t, "delete", "deployment", tr.server(), "--ignore-not-found")
	})
	ns.apply(t, fmt.Sprintf(trafficServer, fields))
	tr.startLoad(t)
}

// startLoad returns once the load flows, at a server that has been declared.
func (tr *traffic) startLoad(t *testing.T) {
	t.Helper()
	ns := tr.ns
	documents := []string{strings.ReplaceAll(trafficPolicy, "$SERVER", tr.serverName), serviceAccount("checkout"), serviceAccount("orders")}
	for name, role := range map[string][2]string{"orders": {"orders", "serve"}, "caller": {"checkout", "load"}, "revoked": {"checkout", "load"}} {
		spec := ns.probeSpec(role[0])
		spec.NodeName, spec.Containers[0].Args = tr.node(), role[1:]
		if name == "orders" {
			spec.NodeName = tr.apiNode
		}
		spec.Containers[0].Env = append(spec.Containers[0].Env,
			corev1.EnvVar{Name: "SERVER", Value: tr.serverURL()},
			corev1.EnvVar{Name: "CLIENT_ID", Value: ns.clientID("checkout")},
			corev1.EnvVar{Name: "LEDGER", Value: "http://ledger." + string(ns) + ".svc"})
		documents = append(documents, fmt.Sprintf("{apiVersion: v1, kind: Pod, metadata: {name: %[1]s, labels: {app: %[1]s}}, spec: %[2]s}", name, encode(t, spec)))
	}
	ns.apply(t, documents...)
	tr.caller, tr.revoked, tr.api = ns.pod(t, "caller"), ns.pod(t, "revoked"), ns.pod(t, "orders")
	ns.waitReady(t, "authorizationserver/"+tr.serverName)
	namespace(system).replicas(t, tr.server())

	tr.revoked.awaitEach(t, time.Time{}, lanes, succeededAttempt)
	eventually(t, "the pod to be revoked holds an opaque token", func() error {
		if !slices.ContainsFunc(tr.revoked.attempts(t), func(a attempt) bool { return a.Token != "" && !a.Revoked }) {
			return fmt.Errorf("%s has none", tr.revoked.Name)
		}
		return nil
	})
	ns.apply(t, revocation("podName: revoked"))
	tr.revoked.awaitEach(t, time.Time{}, lanes, deniedAttempt)
	tr.revokedAt = tr.now(t)
	tr.caller.awaitEach(t, tr.revokedAt, lanes, succeededAttempt)
}

func succeededAttempt(a attempt) bool { return a.Error == "" }
func deniedAttempt(a attempt) bool    { return strings.Contains(a.Error, "InstanceRevocation") }

// now is by the clock of the pods' node.
func (tr *traffic) now(t *testing.T) time.Time {
	t.Helper()
	return decode[time.Time](t, tr.caller.eventualProbe(t, "", "now"))
}

// eventualProbe repeats a command until it works, since kubectl itself may be among the things that are recovering.
func (p pod) eventualProbe(t *testing.T, input string, args ...string) (out string) {
	t.Helper()
	eventually(t, p.Name+" has run "+args[0], func() (err error) {
		out, err = p.probe(input, args...)
		return err
	})
	return out
}

func (p pod) attempts(t *testing.T) []attempt {
	t.Helper()
	var all []attempt
	for line := range strings.Lines(p.eventualProbe(t, "", "cat", "/dev/shm/load")) {
		if strings.HasSuffix(line, "\n") { // The last may be half written.
			all = append(all, decode[attempt](t, line))
		}
	}
	return all
}

// awaitEach waits until each of the lanes has begun a wanted attempt after a time, and returns all attempts so far.
func (p pod) awaitEach(t *testing.T, after time.Time, lanes []string, wanted func(attempt) bool) (all []attempt) {
	t.Helper()
	eventually(t, "the load of "+p.Name+" is as expected", func() error {
		all = p.attempts(t)
		for _, lane := range lanes {
			last, found := attempt{}, false
			for _, a := range all {
				if a.Lane == lane {
					last, found = a, found || (a.Began.After(after) && wanted(a))
				}
			}
			if !found {
				return fmt.Errorf("the last %s, at %s, had the error %q", lane, last.Began.Format(time.TimeOnly), last.Error)
			}
		}
		return nil
	})
	return all
}

// wantStillRevoked waits until the revoked pod has been denied after a time, and checks that it has never succeeded
// since its revocation. It returns all its attempts.
func (tr *traffic) wantStillRevoked(t *testing.T, after time.Time) []attempt {
	t.Helper()
	all := tr.revoked.awaitEach(t, after, lanes, deniedAttempt)
	for _, a := range all {
		if a.Began.After(tr.revokedAt) && a.Error == "" {
			t.Errorf("the revoked pod succeeded in a %s at %s", a.Lane, a.Began)
		}
	}
	return all
}

// outcome is what a fault may and may not do.
type outcome struct {
	// unbroken are the lanes in which no attempt may fail.
	unbroken []string
	// losesKeys allows for the refusal of a proof or token from before, and losesStore ends all tokens from before.
	losesKeys, losesStore bool
}

// suffer has inject cause a fault and wait for its end. It checks what must hold through every fault, logs how long
// each lane went without a success, and returns the attempts that failed.
func (tr *traffic) suffer(t *testing.T, want outcome, inject func()) (failures []attempt) {
	t.Helper()
	began := tr.now(t)
	before := tr.caller.awaitEach(t, began, []string{storeLane}, func(a attempt) bool { return a.Token != "" && !a.Revoked })
	inject()
	over := tr.now(t)
	tr.caller.awaitEach(t, over, slices.Concat(lanes, replayLanes), succeededAttempt)
	all := tr.caller.attempts(t)

	lastSuccess, gap := map[string]time.Time{}, map[string]time.Duration{}
	for _, a := range all {
		switch {
		case a.Error == "":
			if last, ok := lastSuccess[a.Lane]; ok && a.Began.After(began) {
				gap[a.Lane] = max(gap[a.Lane], a.Ended.Sub(last).Round(100*time.Millisecond))
			}
			lastSuccess[a.Lane] = a.Ended
		case want.losesStore && strings.Contains(a.Error, "has been revoked"):
			failures = append(failures, a) // The API refuses a token of the lost store, replayed or not.
		case slices.Contains(replayLanes, a.Lane):
			t.Errorf("%s at %s: %s", a.Lane, a.Began, a.Error)
		case a.Began.Before(began):
		case slices.Contains(want.unbroken, a.Lane):
			t.Errorf("a %s failed %s into the test: %s", a.Lane, a.Began.Sub(began), a.Error)
		case a.Status/100 == 4 && a.Lane != storeLane && !want.losesKeys:
			t.Errorf("a %s was refused for good, not for now: %s", a.Lane, a.Error)
		default:
			failures = append(failures, a)
		}
	}
	t.Logf("the fault took %s; %d attempts failed; the longest time without a success: call %s, token %s, store %s",
		over.Sub(began).Round(100*time.Millisecond), len(failures), gap[callLane], gap[tokenLane], gap[storeLane])

	revokeds := tr.wantStillRevoked(t, over)
	tr.audit(t, "the revoked pod's", revokeds, func(attempt) bool { return false })

	since := func(from time.Time, all []attempt) []attempt {
		return slices.DeleteFunc(all, func(a attempt) bool { return a.Ended.Before(from) })
	}
	if want.losesStore {
		tr.audit(t, "the old epoch's", since(began, before), func(attempt) bool { return false })
		began = over
		all = slices.DeleteFunc(all, func(a attempt) bool { return a.Began.Before(over) })
	}
	tr.audit(t, "acknowledged", since(began, all), func(a attempt) bool { return !a.Revoked })
	return failures
}

// mostAudited is four minutes of tokens. Of more, a sample is checked, since each takes a request.
const mostAudited = 1000

// audit introspects the token of every attempt that got one.
func (tr *traffic) audit(t *testing.T, whose string, attempts []attempt, wantActive func(attempt) bool) {
	t.Helper()
	attempts = slices.DeleteFunc(slices.Clone(attempts), func(a attempt) bool { return a.Token == "" })
	if len(attempts) == 0 {
		t.Fatalf("there are no tokens to check as %s", whose)
	}
	rand.Shuffle(len(attempts), func(i, j int) { attempts[i], attempts[j] = attempts[j], attempts[i] })
	attempts = attempts[:min(len(attempts), mostAudited)]
	var tokens []string
	for _, a := range attempts {
		tokens = append(tokens, a.Token)
	}
	for i, active := range decode[[]bool](t, tr.caller.eventualProbe(t, encode(t, tokens), "introspect")) {
		if a := attempts[i]; active != wantActive(a) {
			t.Errorf("%s token of %s has active %t, and revoked %t", whose, a.Ended, active, a.Revoked)
		}
	}
}

// key returns the thumbprint of the caller's key.
func (tr *traffic) key(t *testing.T) string {
	t.Helper()
	return result[struct{ Clients []struct{ JKT string } }](t, tr.caller.callUntil(t, get(socket+"/v1/identity"), succeeded)).Clients[0].JKT
}
