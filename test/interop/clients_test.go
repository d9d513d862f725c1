//go:build interop

package interop_test

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
)

// plainClients call $URL with no setting of their own, and print the headers that the app saw.
var plainClients = map[string]string{
	"curl":         `curl -sS --fail-with-body "$URL"`,
	"httpx":        `python-clients -c 'import httpx, sys; print(httpx.get(sys.argv[1], timeout=60).text)' "$URL"`,
	"urllib":       `python3 -c 'import sys, urllib.request; print(urllib.request.urlopen(sys.argv[1]).read().decode())' "$URL"`,
	"requests":     `python-clients -c 'import requests, sys; print(requests.get(sys.argv[1]).text)' "$URL"`,
	"Node's fetch": `node -e 'fetch(process.argv[1]).then((r) => r.text()).then(console.log)' "$URL"`,
	"Go":           `goclient http "$URL"`,
	"gRPC in Go":   `goclient grpc "$URL"`,
	"gRPC in Python": `python-clients -c 'import grpc, sys
scheme, host = sys.argv[1].split("://")
channel = grpc.secure_channel(host, grpc.ssl_channel_credentials()) if scheme == "https" else grpc.insecure_channel(host)
_, call = channel.unary_unary("/grpc.health.v1.Health/Check").with_call(b"")
print(dict(call.initial_metadata())["seen"])' "$URL"`,
	// This one alone needs a setting.
	"aiohttp": `python-clients -c 'import aiohttp, asyncio, sys
async def main():
    async with aiohttp.ClientSession(trust_env=True) as session, session.get(sys.argv[1]) as response:
        print(await response.text())
asyncio.run(main())' "$URL"`,
}

// showingHeaders starts an app that answers with the request's headers, for gRPC in the metadata "seen".
func showingHeaders(t *testing.T) string {
	rpc := grpc.NewServer()
	healthpb.RegisterHealthServer(rpc, health.NewServer())
	app := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		seen, _ := json.Marshal(r.Header)
		if r.ProtoMajor == 1 {
			w.Write(seen)
			return
		}
		w.Header().Set("Seen", string(seen))
		rpc.ServeHTTP(w, r)
	}))
	app.Config.Protocols = new(http.Protocols)
	app.Config.Protocols.SetHTTP1(true)
	app.Config.Protocols.SetUnencryptedHTTP2(true)
	app.Start()
	t.Cleanup(app.Close)
	return app.URL
}

// proxyEnvironment returns the lines of shell that put an app behind the outbound proxy, once that serves.
func (m *manual) proxyEnvironment() string {
	noError(m.t, m.command("checkout", "curl -sS http://"+m.outbound).Run()) // It answers once it has written its CA.
	return m.example(byHand, "sh", "HTTPS_PROXY") + "export LANYARD_SOCKET=/none\n"
}

// testPlainClients has each client call an API that is declared with a scheme, in the manual's environment.
func testPlainClients(t *testing.T, bin, declared string) {
	m := newNamedManual(t, bin, declared)
	m.startProxies()
	environment := m.proxyEnvironment()
	for name, line := range plainClients {
		t.Run(name, func(t *testing.T) {
			cmd := m.command("checkout", environment+"export URL="+declared+"://"+m.host+"\n"+line)
			cmd.Stderr = t.Output()
			out, err := cmd.Output()
			if err != nil {
				t.Fatalf("%v: %s", err, out)
			}
			m.wantCheckout(t, out)
		})
	}
}
