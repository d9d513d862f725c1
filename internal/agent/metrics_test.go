package agent_test

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

func TestALostWatchIsCounted(t *testing.T) {
	failures := func() string {
		page := httptest.NewRecorder()
		telemetry.Handler("test", prometheus.NewRegistry()).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
		return regexp.MustCompile(`(?m)^lanyard_agent_watch_failures_total [1-9].*`).FindString(page.Body.String())
	}
	r := newRig(t)
	thumbprint(t, r.client)
	r.edit(func(s *script) { s.issuerErr = errDown })
	// The alert needs it to keep rising, though the log has one line.
	for range 2 {
		before := failures()
		eventually(t, "another failure is counted", func() bool { return failures() != before })
	}
}
