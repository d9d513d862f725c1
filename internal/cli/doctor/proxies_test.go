package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestProxiesThatCannotWorkAreReported(t *testing.T) {
	api, err := kubetest.Start("../../..")
	kubetest.Must(t, err)
	t.Cleanup(func() { kubetest.Must(t, api.Stop()) })
	for name, app := range map[string]string{"orders": "exposed", "stock": "fenced", "news": "bypassed"} {
		api.Apply(t, "{apiVersion: v1, kind: Service, metadata: {name: "+name+", namespace: default}, spec: {selector: {app: "+app+"}, ports: [{port: 80, targetPort: 8080}]}}")
	}
	const proxy = `{name: lanyard-proxy, image: a, restartPolicy: Always, args: [proxy, "--health-address=:14081", "--inbound=:14080", "--upstream=http://127.0.0.1:8080"]}`
	addresses := map[string]string{}
	for _, c := range []struct {
		name, proxy string
		ready       bool
		status      *names.ProxyStatus
	}{
		{"bypassed", proxy, true, &names.ProxyStatus{Problem: "round the proxy", Bypassed: true, AppExposed: true}},
		{"exposed", proxy, true, &names.ProxyStatus{AppExposed: true}},
		{"fenced", proxy, true, &names.ProxyStatus{AppExposed: true}},
		{"late-label", "", true, nil},
		{"mistyped", proxy, false, &names.ProxyStatus{Problem: "no OAuthClient"}},
		{"revoked", proxy, false, &names.ProxyStatus{Problem: "an InstanceRevocation names this pod"}},
		{"silent", proxy, false, nil},
		{"well", proxy, true, &names.ProxyStatus{}},
	} {
		pod := kubetest.Parse(t, fmt.Sprintf(`{apiVersion: v1, kind: Pod, spec: {initContainers: [%s], containers: [{name: app, image: a}]},
  metadata: {name: %[2]s, namespace: default, labels: {app: %[2]s, lanyard.dev/inject: "true"}, annotations: {lanyard.dev/serve: http, lanyard.dev/network-policy: "%[3]t"}}}`,
			c.proxy, c.name, c.name == "fenced"))[0]
		kubetest.Must(t, api.Client.Create(t.Context(), pod))
		running := fmt.Appendf(nil, `{"status":{"phase":%q,"initContainerStatuses":[{"name":"lanyard-proxy","ready":%t}]}}`, corev1.PodRunning, c.ready)
		kubetest.Must(t, api.Client.Status().Patch(t.Context(), pod, client.RawPatch(types.MergePatchType, running)))
		if c.status != nil {
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { httpx.WriteJSON(w, http.StatusOK, c.status) }))
			t.Cleanup(server.Close)
			addresses[c.name] = server.Listener.Addr().String()
		}
	}
	api.Apply(t, `{apiVersion: lanyard.dev/v1alpha1, kind: InstanceIssuer, metadata: {name: default}, spec: {}}
---
{apiVersion: lanyard.dev/v1alpha1, kind: InstanceRevocation, metadata: {name: r, namespace: default}, spec: {podName: revoked}}`)
	read, err := snapshot.FromCluster(t.Context(), api.Client, resolve.Settings{})
	kubetest.Must(t, err)
	e := &examiner{Client: api.Client, snapshot: read, dial: func(ctx context.Context, _, pod string, port int) (io.ReadWriteCloser, error) {
		if addresses[pod] == "" || port != 14081 {
			return nil, errors.New("refused")
		}
		return new(net.Dialer).DialContext(ctx, "tcp", addresses[pod])
	}}
	kubetest.Must(t, e.checkProxies(t.Context()))
	want := []string{
		"failed default/bypassed: round the proxy Mend it now: the API is not protected",
		"warning the app of default/exposed can be reached round its proxy, so Enforce mode will not protect it Before you enforce",
		"failed default/late-label has the label",
		"failed default/mistyped: no OAuthClient",
		"warning default/revoked is revoked",
		"failed the proxy of default/silent is not ready",
		"warning the Service default/news goes round the proxy of bypassed",
		"warning the Service default/orders goes round the proxy of exposed Set its targetPort to http",
		"failed the Service default/stock goes round the proxy of fenced",
	}
	if len(e.Findings) != len(want) {
		t.Fatalf("got %v", e.Findings)
	}
	for i, f := range e.Findings {
		if got := string(f.Severity) + " " + f.Message + " " + f.Advice; !strings.HasPrefix(got, want[i]) {
			t.Errorf("got %q, want %q", got, want[i])
		}
	}
}
