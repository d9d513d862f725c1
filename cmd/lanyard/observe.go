package main

import (
	"log/slog"
	"os"
	"slices"
	"strings"

	dto "github.com/prometheus/client_model/go"
	corev1 "k8s.io/api/core/v1"
	ctrlmetrics "sigs.k8s.io/controller-runtime/pkg/metrics"

	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// libraryMetrics are the Kubernetes libraries' metrics, but not their hundreds of series on the Go runtime.
func libraryMetrics() ([]*dto.MetricFamily, error) {
	families, err := ctrlmetrics.Registry.Gather()
	return slices.DeleteFunc(families, func(family *dto.MetricFamily) bool {
		return strings.HasPrefix(family.GetName(), "go_") || strings.HasPrefix(family.GetName(), "process_")
	}), err
}

// auditLogger writes whatever --log-level says.
func auditLogger() *slog.Logger {
	return slog.New(slog.NewJSONHandler(os.Stderr, nil)).With("audit", true)
}

// tracingEnv is what the servers need to send their spans where the operator was told to.
func tracingEnv() (env []corev1.EnvVar) {
	for _, name := range telemetry.Inherited {
		if value := os.Getenv(name); value != "" {
			env = append(env, corev1.EnvVar{Name: name, Value: value})
		}
	}
	return env
}
