// Package telemetry holds the metrics and traces that the roles share. Every label and attribute comes from a fixed
// set, so no caller can add a series, and no token or caller's text can get into either.
package telemetry

import (
	"crypto/tls"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

var registry = prometheus.NewRegistry()

// Metrics makes metrics for the whole process. Make only vectors: they show nothing in a role that does not use them.
var Metrics = promauto.With(registry)

// Seconds are the buckets of every latency, from a cached token to a request that was held to the end.
var Seconds = []float64{.0005, .001, .0025, .005, .01, .025, .1, .25, 1, 5, 25}

// Handler serves the process's metrics, a role's own collectors, and those of its libraries.
func Handler(version string, libraries prometheus.Gatherer, own ...prometheus.Collector) http.Handler {
	role := prometheus.NewRegistry()
	role.MustRegister(own...)
	role.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	promauto.With(role).NewGauge(prometheus.GaugeOpts{
		Name: "lanyard_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version},
	}).Set(1)
	return promhttp.HandlerFor(prometheus.Gatherers{registry, role, libraries}, promhttp.HandlerOpts{
		ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: 4,
	})
}

// ServingCertificate reports the certificate that a listener presents now, which may be older than its Secret's.
func ServingCertificate(config *tls.Config) prometheus.Collector {
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "lanyard_certificate_expiry_timestamp_seconds", Help: "When the certificate that this pod serves expires.",
	}, func() float64 {
		certificate, err := config.GetCertificate(&tls.ClientHelloInfo{})
		if err != nil || certificate.Leaf == nil {
			return 0
		}
		return float64(certificate.Leaf.NotAfter.Unix())
	})
}
