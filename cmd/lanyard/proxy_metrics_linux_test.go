package main

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

// auditedProxy has let one call with no token pass, and its node agent has gone since.
type auditedProxy struct {
	t *testing.T
	// port is its health port, on every address.
	port, caFile string
}

func startAuditedProxy(t *testing.T) auditedProxy {
	env, volume, appPort := devtest.Start(t, ordersIn("Audit")...), t.TempDir(), freePort(t)
	p := auditedProxy{t: t, port: freePort(t), caFile: filepath.Join(volume, names.CAFile)}
	socket := filepath.Join(volume, "s")
	kubetest.Must(t, os.Symlink(env.Report().Sockets["shop/orders"], socket))
	startApp(t, appPort, func(http.ResponseWriter, *http.Request) {}, "127.0.0.1")
	proxy := startInjectedProxy(t, socket, appPort, "--health-address=:"+p.port)
	proxy.health = "127.0.0.1:" + p.port
	proxy.ready()
	kubetest.Must(t, wantAnswer("http://"+podAddress+":"+appPort+"/", http.StatusOK, ""))
	kubetest.Must(t, env.Close())
	return p
}

// replaceCA puts a new CA in the proxy's volume, and returns a scraper's certificate from it.
func (p auditedProxy) replaceCA() pki.Pair {
	pair, err := pki.NewCA(time.Now())
	kubetest.Must(p.t, err)
	ca, err := pki.ParseCA(pair)
	kubetest.Must(p.t, err)
	kubetest.Must(p.t, os.WriteFile(p.caFile, ca.Certificate(), 0o600))
	scraper, err := ca.IssueScraper(time.Now())
	kubetest.Must(p.t, err)
	return scraper
}

// metrics asks at one of the proxy's addresses for the metrics of a scheme and host, and shows any certificate.
func (p auditedProxy) metrics(address, origin string, pair *pki.Pair) string {
	config := &tls.Config{InsecureSkipVerify: true}
	if pair != nil {
		certificate, err := tls.X509KeyPair(pair.Certificate, pair.Key)
		kubetest.Must(p.t, err)
		config.Certificates = []tls.Certificate{certificate}
	}
	transport := &http.Transport{TLSClientConfig: config, DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address+":"+p.port)
	}}
	defer transport.CloseIdleConnections()
	response, err := (&http.Client{Transport: transport}).Get(origin + ":" + p.port + "/metrics")
	kubetest.Must(p.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	kubetest.Must(p.t, err)
	return string(body)
}

func TestWhoSeesNamesInMetrics(t *testing.T) {
	const (
		named  = `lanyard_proxy_unidentified_calls_total{address="127.0.0.1",resource="http://orders.shop.svc",user_agent="Go-http-client"} 1`
		hidden = `lanyard_proxy_unidentified_calls_total{address="hidden",resource="hidden",user_agent="hidden"} 1`
		total  = `lanyard_proxy_calls_total{client="",direction="inbound",outcome="would_refuse",reason="no_token",resource="hidden",status="2xx"} 1`
	)
	p := startAuditedProxy(t)
	withdrawn := p.replaceCA()
	if got := p.metrics(podAddress, "https://"+podAddress, &withdrawn); !strings.Contains(got, named) {
		t.Errorf("the first CA's scraper got:\n%s", got)
	}
	scraper := p.replaceCA()
	for name, c := range map[string]struct {
		address, origin string
		pair            *pki.Pair
		want            string
	}{
		"a request at localhost":           {"127.0.0.1", "http://localhost", nil, named},
		"the scraper":                      {podAddress, "https://" + podAddress, &scraper, named},
		"another pod":                      {podAddress, "http://" + podAddress, nil, hidden},
		"another pod that names localhost": {podAddress, "http://127.0.0.1", nil, hidden},
		"TLS with no certificate":          {podAddress, "https://" + podAddress, nil, hidden},
		"the scraper of a withdrawn CA":    {podAddress, "https://" + podAddress, &withdrawn, hidden},
		"the scraper of another pod":       {podAddress, "https://127.0.0.3", &scraper, hidden},
	} {
		got := p.metrics(c.address, c.origin, c.pair)
		if !strings.Contains(got, c.want) || !strings.Contains(got, "\nlanyard_proxy_bypassable 0\n") {
			t.Errorf("%s lacks %s or the gauge:\n%s", name, c.want, got)
		}
		if c.want == hidden && (strings.Contains(got, "shop") || !strings.Contains(got, total)) {
			t.Errorf("%s got a name, or no total:\n%s", name, got)
		}
	}
}

func TestWhoSeesWhyAProxyIsNotReady(t *testing.T) {
	env, port := devtest.Start(t, ordersIn("Audit")...), freePort(t)
	p := startProbedProxy(t, "--outbound=127.0.0.1:0", "--socket="+env.Report().Sockets["shop/orders"], "--client=payroll", "--health-address=:"+port)
	p.health = "127.0.0.1:" + port
	p.unready("the OAuthClient payroll")
	p.await("/status", http.StatusOK, "the OAuthClient payroll")
	p.health = podAddress + ":" + port
	p.unready("not ready: ask at localhost for the reason\n")
	p.await("/status", http.StatusOK, `{"problem":"the proxy cannot do its work, and its log says why"}`)
}
