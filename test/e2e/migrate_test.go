//go:build e2e

package e2e

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
)

// migration is an API with a key of its own, and its callers, on their way through docs/guides/migrate.md.
type migration struct {
	page
	ns     namespace
	apiKey string
	// callers holds the running pod of each, and began the time from which none of that pod's calls may fail.
	callers map[string]pod
	began   map[string]time.Time
}

func TestMigrationFailsNoCall(t *testing.T) {
	t.Parallel()
	m := newMigration(t)
	ns := m.ns

	ns.apply(t, oauthClient("orders"), oauthClient("checkout"), oauthClient("billing"), oauthClient("reports"), m.block(t, "kind: ProtectedResource"))
	m.run(t, "service orders")
	ns.waitReady(t, "protectedresource/orders")

	// One caller moves before the API, and one after.
	m.move(t, "checkout")
	m.run(t, "deployment orders")
	api := ns.replicas(t, "orders")[0]
	m.move(t, "billing")
	for _, name := range []string{"checkout", "billing"} {
		m.callers[name].awaitEach(t, time.Now(), steadyLanes, boundAttempt)
	}

	reports := m.callers["reports"]
	m.awaitUnidentified(t, api, reports.Status.PodIP)
	m.wantNamesHidden(t, api)
	eventually(t, "the log leads to reports", func() error {
		lines := strings.Split(strings.TrimSpace(m.run(t, "kubectl logs")), "\n")
		last := decode[struct{ From, Reason string }](t, lines[len(lines)-1])
		if found := m.run(t, "status.podIP", "FROM="+last.From); last.Reason != "no_token" || !hasLine(found, string(ns), reports.Name) {
			return fmt.Errorf("its last line, %s, leads to %s", lines[len(lines)-1], found)
		}
		return nil
	})
	for _, name := range []string{"checkout", "billing"} {
		if metrics := m.metrics(t, api); !hasLine(metrics, "lanyard_proxy_calls_total", `outcome="allowed"`, ns.clientID(name)) {
			t.Errorf("the metrics do not show that %s has moved:\n%s", name, metrics)
		}
	}

	m.move(t, "reports")
	m.callers["reports"].awaitEach(t, time.Now(), steadyLanes, boundAttempt)
	m.awaitUnidentified(t, api)
	m.run(t, "mode: Enforce")

	keyAlone := get(ns.orders()+"/orders").with("Authorization", "Key "+m.apiKey)
	m.callers["reports"].callUntil(t, keyAlone, func(r response) error {
		if r.status != http.StatusUnauthorized {
			return fmt.Errorf("the key alone got %d %s", r.status, r.body)
		}
		return nil
	})
	settled := time.Now().Add(6 * time.Second) // A caller notices a change to a resource within 5 seconds.
	for name, p := range m.callers {
		p.awaitEach(t, settled, steadyLanes, boundAttempt)
		m.judge(t, name, p, m.began[name])
	}
}

// newMigration returns once the load flows, with nothing of Lanyard's in the namespace.
func newMigration(t *testing.T) *migration {
	t.Helper()
	ns := newNamespace(t)
	m := &migration{ns: ns, apiKey: rand.Text(), callers: map[string]pod{}, began: map[string]time.Time{}}
	m.page = readPage(t, "guides/migrate.md", "shop", string(ns))

	api := ns.appTemplate("orders", "keyed")
	setEnv(&api.Spec, "API_KEY", m.apiKey)
	setEnv(&api.Spec, "LISTEN", ":8080")
	app := &api.Spec.Containers[0]
	app.Ports = []corev1.ContainerPort{{Name: "http", ContainerPort: 8080}}
	app.ReadinessProbe = httpProbe("/healthz")
	documents := []string{serviceAccount("orders"), serviceOf("orders"), deploymentOf(t, "orders", 1, api)}
	names := []string{"checkout", "billing", "reports"}
	for _, name := range names {
		caller := ns.appTemplate(name, "steady", ns.orders()+"/orders")
		setEnv(&caller.Spec, "API_KEY", m.apiKey)
		setEnv(&caller.Spec, "LINGER", "true") // so that its last calls can be read
		caller.Spec.TerminationGracePeriodSeconds = new(int64(patience.Seconds()))
		documents = append(documents, serviceAccount(name), deploymentOf(t, name, 1, caller))
	}
	ns.apply(t, documents...)
	for _, name := range names {
		m.callers[name] = ns.replicas(t, name)[0]
		m.callers[name].awaitEach(t, time.Time{}, steadyLanes, succeededAttempt)
		m.began[name] = time.Now()
	}
	return m
}

// httpProbe gets a path at the port "http".
func httpProbe(path string) *corev1.Probe {
	action := &corev1.HTTPGetAction{Path: path, Port: intstr.FromString("http")}
	return &corev1.Probe{ProbeHandler: corev1.ProbeHandler{HTTPGet: action}, PeriodSeconds: 1, TimeoutSeconds: 10}
}

// move injects a caller, and judges its old pod. The new pod's calls count from its very first.
func (m *migration) move(t *testing.T, name string) {
	t.Helper()
	m.run(t, "$CALLER", "CALLER="+name)
	old := m.callers[name]
	old.eventualProbe(t, "", "cat", "/dev/shm/terminating")
	m.judge(t, name+" with no proxy", old, m.began[name])
	m.callers[name] = m.ns.replicas(t, name)[0]
	m.began[name] = time.Time{}
}

// judge checks that none of a pod's calls since a time has failed, and ends the pod.
func (m *migration) judge(t *testing.T, whose string, p pod, began time.Time) {
	t.Helper()
	wantNoFailure(t, whose, since(p.attempts(t), began, steadyLanes))
	_, _ = p.probe("", "leave") // The command ends with its container, so it may report a failure although it worked.
}

// metrics scrapes the API's proxy as the chart's PodMonitor does.
func (m *migration) metrics(t *testing.T, api pod) string {
	t.Helper()
	secret := decode[corev1.Secret](t, namespace(system).kubectl(t, "get", "secret", "lanyard-scraper-tls", "--output", "json"))
	pair := base64.StdEncoding.EncodeToString(slices.Concat(secret.Data[corev1.TLSCertKey], secret.Data[corev1.TLSPrivateKeyKey]))
	scrape := get("https://"+api.Status.PodIP+":14081/metrics").with("Probe-Trust", "any").with("Probe-Certificate", pair)
	return m.callers["checkout"].callUntil(t, scrape, succeeded).body
}

// wantNamesHidden checks that a pod without the scraper's certificate gets the totals of the API's proxy, and no name.
func (m *migration) wantNamesHidden(t *testing.T, api pod) {
	t.Helper()
	for _, r := range []request{
		get("http://" + api.Status.PodIP + ":14081/metrics"),
		get("https://"+api.Status.PodIP+":14081/metrics").with("Probe-Trust", "any"),
	} {
		got := m.callers["reports"].callUntil(t, r, succeeded).body
		if strings.Contains(got, string(m.ns)) || !hasLine(got, "lanyard_proxy_unidentified_calls_total", `address="hidden"`) {
			t.Errorf("at %s, another pod got a name, or no total:\n%s", r.url, got)
		}
	}
}

var unidentifiedAddress = regexp.MustCompile(`^lanyard_proxy_unidentified_calls_total\{address="([^"]+)"`)

// awaitUnidentified waits until the count of calls with no token grows for just the given addresses.
func (m *migration) awaitUnidentified(t *testing.T, api pod, want ...string) {
	t.Helper()
	eventually(t, fmt.Sprint("the callers with no token are ", want), func() error {
		before := m.metrics(t, api)
		time.Sleep(time.Second)
		var growing []string
		for line := range strings.Lines(m.metrics(t, api)) {
			if match := unidentifiedAddress.FindStringSubmatch(line); match != nil && !strings.Contains(before, line) {
				growing = append(growing, match[1])
			}
		}
		if !slices.Equal(growing, want) {
			return fmt.Errorf("they are %v", growing)
		}
		return nil
	})
}
