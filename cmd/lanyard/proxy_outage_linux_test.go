package main

import (
	"context"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// doctor shows this problem as the proxy words it.
func TestProxySaysThatItsNodeAgentWaitsForTheIssuer(t *testing.T) {
	issuer := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }))
	defer issuer.Close()
	c := &installed{T: t}
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.Certificate().Raw})
	dir := c.files(map[string][]byte{"ca": ca, "token": []byte("token")})
	outbound, health, agentHealth := c.freeAddress(), c.freeAddress(), c.freeAddress()

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var roles errgroup.Group
	roles.Go(func() error {
		command := newRootCommand()
		command.SetArgs([]string{
			"agent", "--sidecar", "--socket=" + dir + "/s", "--ca-file=" + dir + "/ca", "--token-file=" + dir + "/token",
			"--issuer-url=" + issuer.URL, "--health-address=" + agentHealth, "--log-level=error",
		})
		return command.ExecuteContext(ctx)
	})
	roles.Go(func() error {
		return runProxy(ctx, fmt.Sprintf("--drain=0 --socket=%s/s --outbound=%s --health-address=%s", dir, outbound, health))
	})
	kubetest.Eventually(t, func() error {
		return wantAnswer("http://"+health+names.ProxyStatusPath, http.StatusOK, "waiting for the issuer")
	})
	stop()
	kubetest.Must(t, roles.Wait())
}
