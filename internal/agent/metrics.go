package agent

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// watchFailures is a counter because a sound watch is silent: a gauge would not know when to recover.
var watchFailures = telemetry.Metrics.NewCounterVec(prometheus.CounterOpts{
	Name: "lanyard_agent_watch_failures_total", Help: "Failed attempts to watch the issuer. While it rises, the agent hears of no revocation.",
}, nil)

// Collector returns the metrics of the agent's state.
func (a *Agent) Collector() prometheus.Collector {
	watchFailures.WithLabelValues()
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "lanyard_agent_pods", Help: "Pods that the agent serves."}, func() float64 {
		a.mu.Lock()
		defer a.mu.Unlock()
		return float64(len(a.pods))
	})
}
