//go:build e2e

package e2e

import (
	"fmt"
	"testing"
)

// It does not call t.Parallel, so that no other test replaces the default server, and with it the log.
func TestAuditLogQueriesOfTheManual(t *testing.T) {
	ns := newShop(t)
	p := ns.run(t, "planner", "checkout")
	id := p.checkToken(t, p.callUntil(t, tokenRequest(ns.orders()), succeeded), ns.orders()).ID
	p.call(t, tokenRequest(ns.orders(), "orders.write")).must(t, refused("invalid_scope"))

	monitoring, incident := readPage(t, "operate/monitoring.md"), readPage(t, "operate/incident.md", "$ kubectl", "kubectl")
	eventually(t, "the query for refusals finds this one, and no token", func() error {
		if found := monitoring.run(t, "jq"); !hasLine(found, p.subject(), "invalid_scope") || hasLine(found, id) {
			return fmt.Errorf("it finds\n%s", found)
		}
		return nil
	})
	// The log has the refusal by now, and so the token from before it.
	if found := incident.run(t, "kubectl logs"); !hasLine(found, id, p.subject(), ns.orders(), "orders.read") {
		t.Errorf("the query for the pod's tokens finds\n%s", found)
	}
}
