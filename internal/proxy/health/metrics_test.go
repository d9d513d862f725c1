package health_test

import (
	"bytes"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/proxy/health"
)

// A check waits for the node agent, and can make a proxy ready. Here it would log that there is no socket.
func TestAScrapeMakesNoCheck(t *testing.T) {
	var log bytes.Buffer
	readiness := health.NewReadiness(health.Config{
		Socket: workload.New(workload.Options{Socket: filepath.Join(t.TempDir(), "absent"), Patience: -1}),
		Log:    slog.New(slog.NewTextHandler(&log, nil)),
	})
	registry := prometheus.NewRegistry()
	registry.MustRegister(readiness.Metrics())
	if families, err := registry.Gather(); err != nil || len(families) != 1 || log.Len() > 0 {
		t.Errorf("got %v, %v and the log %q", families, err, &log)
	}
	if readiness.Check(t.Context()) == nil || log.Len() == 0 {
		t.Error("a check passed, or logged nothing")
	}
}
