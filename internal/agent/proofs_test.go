package agent_test

import (
	"net/http"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// It is not parallel, since the memory limit is the process's.
func TestRememberedProofsFollowTheMemoryLimit(t *testing.T) {
	const proofs = 16
	env := func() *devtest.Env {
		defer debug.SetMemoryLimit(debug.SetMemoryLimit(proofs * verifier.ProofCost))
		return devtest.Start(t, devtest.Shop(orders, "http://stock.shop.svc")...)
	}()
	caller, api := env.Pod("shop/checkout"), env.Pod("shop/orders")
	for n := range proofs/4 + 1 { // One pod may hold half, and one namespace half of that.
		header := http.Header{}
		must(caller.Headers(t.Context(), workload.HeadersRequest{Method: "GET", URL: orders}))(t).Set(header)
		verdict := must(api.Verify(t.Context(), workload.VerifyRequest{Method: "GET", URL: orders, Headers: header}))(t)
		if full := strings.Contains(verdict.Cause, "its share of the limit of 8"); verdict.Active == full || full != (n == proofs/4) {
			t.Fatalf("request %d got %+v", n, verdict)
		}
	}
}
