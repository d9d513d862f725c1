package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
)

// podAddress is a second loopback address, which stands for the pod's.
const podAddress = "127.0.0.2"

// probedProxy is a proxy with a health port.
type probedProxy struct {
	t      *testing.T
	health string
}

func startProbedProxy(t *testing.T, args ...string) probedProxy {
	p := probedProxy{t: t, health: porttest.Command.Address(t)}
	ctx, stop := context.WithCancel(t.Context())
	done := make(chan error, 1)
	command := newRootCommand()
	command.SetArgs(append([]string{"proxy", "--drain=0", "--log-level=error", "--health-address=" + p.health}, args...))
	go func() { done <- command.ExecuteContext(ctx) }()
	t.Cleanup(func() {
		stop()
		kubetest.Must(t, <-done)
	})
	return p
}

// startInjectedProxy starts one as injection does, before an app on a port of 127.0.0.1.
func startInjectedProxy(t *testing.T, socket, port string, args ...string) probedProxy {
	return startProbedProxy(t, append(args, "--socket="+socket, "--outbound=127.0.0.1:0", "--inbound=127.0.0.1:0",
		"--upstream=http://127.0.0.1:"+port, "--pod-addresses="+podAddress)...)
}

func wantAnswer(url string, status int, words string) error {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(url)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); response.StatusCode != status || !strings.Contains(string(body), words) {
		return fmt.Errorf("%s answers %s: %s; want %d with %q", url, response.Status, body, status, words)
	}
	return nil
}

func (p probedProxy) await(path string, status int, words string) {
	p.t.Helper()
	devtest.Eventually(p.t, func() error { return wantAnswer("http://"+p.health+path, status, words) })
}

func (p probedProxy) ready() { p.t.Helper(); p.await("/readyz", http.StatusOK, "") }
func (p probedProxy) unready(words string) {
	p.t.Helper()
	p.await("/readyz", http.StatusServiceUnavailable, words)
}

func freePort(t *testing.T) string { return fmt.Sprint(porttest.Command.Port(t)) }

func listenAt(t *testing.T, host, port string) net.Listener {
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	kubetest.Must(t, err)
	return listener
}

func startApp(t *testing.T, port string, handler http.HandlerFunc, hosts ...string) {
	server := &http.Server{Handler: handler}
	t.Cleanup(func() { _ = server.Close() })
	for _, host := range hosts {
		listener := listenAt(t, host, port)
		go func() { _ = server.Serve(listener) }()
	}
}

func ordersIn(mode string) []string {
	return []string{devtest.Workload("orders"), `{apiVersion: lanyard.dev/v1alpha1, kind: ProtectedResource, metadata: {name: orders, namespace: shop},
  spec: {resource: "http://orders.shop.svc", servedBy: [orders], mode: ` + mode + "}}"}
}

func TestAProxyThatCannotWorkIsNotReady(t *testing.T) {
	startProbedProxy(t, "--outbound=127.0.0.1:0", "--socket="+filepath.Join(t.TempDir(), "api.sock")).unready("there is no socket")

	mistyped := strings.Replace(devtest.Workload("orders"), "serviceAccounts: [orders]", "serviceAccounts: [order]", 1)
	env := devtest.Start(t, mistyped)
	socket, port := env.Report().Sockets["shop/orders"], freePort(t)
	caller, server := startProbedProxy(t, "--outbound=127.0.0.1:0", "--socket="+socket), startInjectedProxy(t, socket, port)
	caller.unready("no OAuthClient selects this pod")
	server.unready("no OAuthClient selects this pod")
	env.Replace(devtest.Workload("orders"))
	caller.ready()
	server.unready("with mode: Audit if it has callers already")
	env.Replace(ordersIn("Enforce")...)
	server.unready("the app does not listen yet on 127.0.0.1:" + port)
	startApp(t, port, func(http.ResponseWriter, *http.Request) {}, "127.0.0.1")
	server.ready()
	// The app's own port, on the pod's address, is now the proxy's.
	kubetest.Must(t, wantAnswer("http://"+podAddress+":"+port+"/", http.StatusUnauthorized, ""))

	kubetest.Must(t, env.Close())
	for _, p := range []probedProxy{caller, server} {
		kubetest.Must(t, wantAnswer("http://"+p.health+"/readyz", http.StatusOK, ""))
	}
}

func TestAnAppThatCanBeReachedRoundItsProxy(t *testing.T) {
	env := devtest.Start(t, ordersIn("Audit")...)
	socket, port := env.Report().Sockets["shop/orders"], freePort(t)
	startApp(t, port, func(http.ResponseWriter, *http.Request) {}, podAddress, "127.0.0.1")
	log := captureStderr(t) // It has only errors.
	const logged = `"level":"ERROR","msg":"the resource is in Enforce mode, and the app can be reached round the proxy`
	running := startInjectedProxy(t, socket, port)
	running.ready()
	running.await("/status", http.StatusOK, `"appExposed":true`)
	running.await("/metrics", http.StatusOK, "\nlanyard_proxy_bypassable 0\n")
	if strings.Contains(log(), logged) {
		t.Error("the error is logged in Audit mode")
	}
	env.Replace(ordersIn("Enforce")...)
	running.await("/status", http.StatusOK, `"bypassed":true`)
	running.await("/metrics", http.StatusOK, "\nlanyard_proxy_bypassable 1\n")
	if got := strings.Count(log(), logged); got != 1 {
		t.Errorf("the error is logged %d times", got)
	}
	kubetest.Must(t, wantAnswer("http://"+running.health+"/readyz", http.StatusOK, ""))
	startInjectedProxy(t, socket, port).unready("can be reached round the proxy")
	fenced := startInjectedProxy(t, socket, port, "--network-policy")
	fenced.ready()
	fenced.await("/metrics", http.StatusOK, "\nlanyard_proxy_bypassable 0\n")
	env.Replace(ordersIn("Audit")...)
	devtest.Eventually(t, func() error {
		running.ready() // The gauge follows the kubelet's probes.
		return wantAnswer("http://"+running.health+"/metrics", http.StatusOK, "\nlanyard_proxy_bypassable 0\n")
	})
}

func TestTheProxyMakesTheAppsProbes(t *testing.T) {
	socket, port := filepath.Join(t.TempDir(), "api.sock"), freePort(t)
	p := startInjectedProxy(t, socket, port, "--app-probe=tcp=tcpSocket:", "--app-probe=ready=httpGet:/ready?a=b\nX-Key: c: d",
		"--app-probe=moved=httpGet:/moved", "--app-probe=login=httpGet:/login")
	p.await("/app/tcp", http.StatusServiceUnavailable, "failed its probe")
	startApp(t, port, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/moved":
			http.Redirect(w, r, "http://"+r.Host+"/broken", http.StatusFound)
		case r.URL.Path == "/login":
			http.Redirect(w, r, "http://"+p.health+"/elsewhere", http.StatusFound)
		case r.RequestURI != "/ready?a=b" || r.Host != podAddress+":"+port || !slices.Equal(r.Header["X-Key"], []string{"c: d"}):
			http.Error(w, "private", http.StatusTeapot)
		}
	}, "127.0.0.1")
	p.await("/app/tcp", http.StatusOK, "")
	p.await("/app/ready?a=other", http.StatusOK, "")
	p.await("/app/moved", http.StatusTeapot, "failed its probe")
	p.await("/app/login", http.StatusOK, "")
	p.await("/app/other", http.StatusNotFound, "")

	port = freePort(t)
	app, status := grpc.NewServer(), health.NewServer()
	grpc_health_v1.RegisterHealthServer(app, status)
	listener := listenAt(t, "127.0.0.1", port)
	go func() { _ = app.Serve(listener) }()
	t.Cleanup(app.Stop)
	p = startInjectedProxy(t, socket, port, "--app-probe=db=grpc:db")
	status.SetServingStatus("db", grpc_health_v1.HealthCheckResponse_SERVING)
	p.await("/app/db", http.StatusOK, "")
	status.SetServingStatus("db", grpc_health_v1.HealthCheckResponse_NOT_SERVING)
	p.await("/app/db", http.StatusServiceUnavailable, "failed its probe")
}

func TestTwoResourcesAtOnePath(t *testing.T) {
	both := func(mode string) []string {
		return append(ordersIn(mode), strings.NewReplacer("{name: orders,", "{name: admin,", "//orders.", "//admin.").Replace(ordersIn(mode)[1]))
	}
	env := devtest.Start(t, ordersIn("Audit")...)
	start := func(args ...string) probedProxy {
		port := freePort(t)
		startApp(t, port, func(http.ResponseWriter, *http.Request) {}, "127.0.0.1")
		return startInjectedProxy(t, env.Report().Sockets["shop/orders"], port, args...)
	}
	running := start()
	running.ready()
	env.Replace(both("Audit")...)
	running.await("/status", http.StatusOK, "set the annotation lanyard.dev/resource")
	kubetest.Must(t, wantAnswer("http://"+running.health+"/readyz", http.StatusOK, ""))
	start().unready("set the annotation lanyard.dev/resource")
	env.Replace(both("Enforce")...)
	running.unready("set the annotation lanyard.dev/resource")
	start("--resource=http://admin.shop.svc").ready()
	start("--resource=http://amdin.shop.svc").unready("whose spec.resource is http://amdin.shop.svc")
}
