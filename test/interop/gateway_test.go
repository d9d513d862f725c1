//go:build interop

package interop_test

import (
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

// runNginx runs an nginx whose settings are the defaults, but for a server block.
func (m *manual) runNginx(server, address string) {
	config := "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off;\n"
	if os.Getuid() == 0 {
		config = "user root; " + config // It would look for a group that Debian lacks.
	}
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "scgi", "uwsgi"} {
		config += kind + "_temp_path " + kind + ";\n"
	}
	path := m.file("nginx.conf", config+server+"}")
	m.serve("orders", fmt.Sprintf("nginx -e stderr -p %q -c %q", filepath.Dir(path), path), address)
}

func (m *manual) startNginx() {
	m.serve("orders", m.example(gateways, "sh", "--authorizer nginx"), m.asking)
	m.runNginx(m.exampleFile("gateways/nginx.conf"), m.orders)
}

func (m *manual) startTraefik() {
	m.serve("orders", strings.Replace(m.example(gateways, "sh", "--authorizer nginx"), "nginx", "traefik", 1), m.asking)
	path := m.file("routes.yaml", m.exampleFile("gateways/traefik.yaml"))
	const flags = "--global.checkNewVersion=false --global.sendAnonymousUsage=false"
	m.serve("orders", fmt.Sprintf("traefik %s --entryPoints.web.address=%s --providers.file.filename=%q", flags, m.orders, path), m.orders)
}

func (m *manual) startProxies() {
	m.serve("orders", m.example(byHand, "sh", "--upstream"), m.orders)
	m.serve("checkout", m.example(byHand, "sh", "--outbound"), m.outbound)
}

const nodeApp = `
import http from 'node:http'
process.on('SIGTERM', () => process.exit())
http.createServer((request, response) => response.end(request.headers['lanyard-subject'])).listen(process.argv[2], '127.0.0.1')`

// manyGroups calls for a user in 150 groups. The app is a Node server behind an nginx, both with their default limits.
func (m *manual) manyGroups(start func(*manual), proxied bool) {
	t := m.t
	front, node := spareAddress(t), spareAddress(t)
	m.serve("orders", "node "+m.file("app.mjs", nodeApp)+" "+strings.TrimPrefix(node, "127.0.0.1:"), node)
	m.runNginx(fmt.Sprintf("server { listen %s; location / { proxy_pass http://%s; } }", front, node), front)
	m.useApp("http://" + front)

	provider := jwttest.NewKey(t, jwt.ES256)
	documents := devtest.Shop("http://"+m.orders, "http://stock.shop.svc")
	documents[0] = strings.Replace(documents[0], "spec: {", fmt.Sprintf("spec: {trustedIssuers: [{name: corp, issuer: 'https://login.example', "+
		"keys: {jwks: %q}, claims: [groups], audiences: [{value: app, clients: [{namespace: shop, name: checkout}]}]}], ", jwttest.JSON(t, provider.Set())), 1)
	m.Replace(documents...)
	var groups []string
	for range 150 {
		var id [16]byte
		_, _ = rand.Read(id[:])
		groups = append(groups, fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:]))
	}
	idToken := provider.Sign(jwttest.Object{"typ": "JWT"}, jwttest.Object{
		"iss": "https://login.example", "sub": "ada", "aud": "app", "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(), "groups": groups,
	})
	start(m)

	devtest.Eventually(t, func() error { // Traefik listens before it has its routes.
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+m.orders+"/orders", nil)
		noError(t, err)
		transport := &http.Transport{DisableKeepAlives: true}
		if proxied {
			transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: m.outbound})
			request.Header.Set("Lanyard-Subject-Token", idToken)
		} else {
			credentials, err := m.Pod("shop/checkout").Headers(t.Context(), workload.HeadersRequest{
				Method: request.Method, URL: request.URL.String(), TokenRequest: workload.TokenRequest{SubjectToken: idToken},
			})
			noError(t, err)
			credentials.Set(request.Header)
		}
		response, err := transport.RoundTrip(request)
		noError(t, err)
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); string(body) != "corp:ada" {
			return fmt.Errorf("got %s %s", response.Status, body)
		}
		return nil
	})
}
