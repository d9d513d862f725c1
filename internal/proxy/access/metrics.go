package access

import (
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// These many series of each metric have labels of their own. Further calls are counted under other.
const (
	maxCallSeries      = 256
	maxLatencySeries   = 64
	maxAnonymousSeries = 128

	other    = "other"
	maxLabel = 256
)

// hidden stands for every name in the metrics that anybody may read.
const hidden = "hidden"

type callKey struct {
	latencyKey
	outcome outcome
	reason  string
	class   int // of the status: 2 for 2xx
}

type latencyKey struct {
	direction        Direction
	resource, client string
}

type anonymousKey struct{ resource, address, userAgent string }

// metrics is a prometheus.Collector. It describes nothing in advance, since its series come and go.
type metrics struct {
	// name returns the label for the name of a resource or a caller.
	name func(string) string

	calls     *table[callKey, prometheus.Counter]
	latencies *table[latencyKey, prometheus.Histogram]
	anonymous *table[anonymousKey, prometheus.Counter]

	overQuota, queueFull prometheus.Counter
}

// newMetrics returns the metrics with names and without. The second are counted apart, since a sum of the first would
// fall whenever an idle series is dropped.
func newMetrics() (named, nameless *metrics) {
	dropped := func(cause string) prometheus.Counter {
		return counter("lanyard_proxy_log_lines_dropped_total", "Lines that were left out of the access log.", prometheus.Labels{"cause": cause})
	}
	overQuota, queueFull := dropped("rate"), dropped("slow_output")
	return newTables(label, overQuota, queueFull), newTables(hide, overQuota, queueFull)
}

func newTables(name func(string) string, overQuota, queueFull prometheus.Counter) *metrics {
	return &metrics{
		name: name,
		calls: newTable(maxCallSeries, func(k callKey) prometheus.Counter {
			return counter("lanyard_proxy_calls_total", "Calls, by what the proxy did with them.", prometheus.Labels{
				"direction": string(k.direction), "resource": k.resource, "client": k.client,
				"outcome": string(k.outcome), "reason": k.reason, "status": strconv.Itoa(k.class) + "xx",
			})
		}),
		latencies: newTable(maxLatencySeries, func(k latencyKey) prometheus.Histogram {
			return prometheus.NewHistogram(prometheus.HistogramOpts{
				Name: "lanyard_proxy_call_duration_seconds", Help: "Time until the answer to a call begins.", Buckets: telemetry.Seconds,
				ConstLabels: prometheus.Labels{"direction": string(k.direction), "resource": k.resource, "client": k.client},
			})
		}),
		anonymous: newTable(maxAnonymousSeries, func(k anonymousKey) prometheus.Counter {
			return counter("lanyard_proxy_unidentified_calls_total", "Calls with no good token that only Audit mode let pass.", prometheus.Labels{
				"resource": k.resource, "address": k.address, "user_agent": k.userAgent,
			})
		}),
		overQuota: overQuota,
		queueFull: queueFull,
	}
}

func counter(name, help string, labels prometheus.Labels) prometheus.Counter {
	return prometheus.NewCounter(prometheus.CounterOpts{Name: name, Help: help, ConstLabels: labels})
}

func (m *metrics) count(c *Call, took time.Duration) {
	exact := latencyKey{direction: c.direction, resource: m.name(c.resource), client: m.name(c.client())}
	coarse := latencyKey{direction: c.direction, resource: exact.resource, client: other}
	last := latencyKey{direction: c.direction, resource: other, client: other}
	m.latencies.find(c.began, exact, coarse, last).Observe(took.Seconds())

	key := func(who latencyKey, reason string) callKey {
		return callKey{latencyKey: who, outcome: c.outcome, reason: reason, class: c.status / 100}
	}
	reason := label(c.reason)
	m.calls.find(c.began, key(exact, reason), key(coarse, reason), key(last, other)).Inc()

	if c.outcome == wouldRefuse && c.sender == nil && c.direction != Outbound {
		caller := anonymousKey{resource: exact.resource, address: m.name(c.address()), userAgent: m.name(product(c.request.UserAgent()))}
		anyAgent := anonymousKey{resource: caller.resource, address: caller.address, userAgent: other}
		m.anonymous.find(c.began, caller, anyAgent, anonymousKey{resource: other, address: other, userAgent: other}).Inc()
	}
}

// label returns text if a label can hold it, and otherwise other.
func label(text string) string {
	if len(text) > maxLabel || !utf8.ValidString(text) {
		return other
	}
	return text
}

// hide returns a label that says only whether there is a name.
func hide(name string) string {
	if name == "" {
		return ""
	}
	return hidden
}

// product returns the first name in a User-Agent, without its version (RFC 9110, section 10.1.5).
func product(userAgent string) string {
	if len(userAgent) > maxLabel { // A part of it would keep the whole in memory.
		return other
	}
	if end := strings.IndexAny(userAgent, "/ "); end >= 0 {
		return userAgent[:end]
	}
	return userAgent
}

func (m *metrics) Describe(chan<- *prometheus.Desc) {}

func (m *metrics) Collect(into chan<- prometheus.Metric) {
	m.calls.collect(into)
	m.latencies.collect(into)
	m.anonymous.collect(into)
	into <- m.overQuota
	into <- m.queueFull
}
