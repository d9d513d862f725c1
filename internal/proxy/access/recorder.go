package access

import (
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Level says which calls are logged. All are counted.
type Level string

// The levels.
const (
	None Level = "none"
	// Refusals are the calls that are refused, would be but for Audit mode, or fail. Their rate is limited.
	Refusals Level = "refusals"
	All      Level = "all"
)

// MarshalText implements encoding.TextMarshaler.
func (l Level) MarshalText() ([]byte, error) { return []byte(l), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Level) UnmarshalText(text []byte) error {
	level := Level(text)
	if level != None && level != Refusals && level != All {
		return fmt.Errorf("it must be %s, %s or %s", None, Refusals, All)
	}
	*l = level
	return nil
}

// Recorder keeps the access log and the metrics of one process.
type Recorder struct {
	level Level
	// metrics and nameless share their counters of dropped lines.
	metrics, nameless *metrics
	quota             *quota
	log               *queue
}

// New returns a Recorder that writes JSON lines to out. The caller must close it.
func New(level Level, out io.Writer) *Recorder {
	named, nameless := newMetrics()
	return &Recorder{level: level, metrics: named, nameless: nameless, quota: newQuota(), log: newQueue(out)}
}

// Metrics returns the collector of the metrics, which name resources and callers.
func (r *Recorder) Metrics() prometheus.Collector { return r.metrics }

// NamelessMetrics returns the collector of the same metrics, added up over all resources and callers.
func (r *Recorder) NamelessMetrics() prometheus.Collector { return r.nameless }

// Close writes the lines that are still queued, unless the output is stuck.
func (r *Recorder) Close() { r.log.close() }

// Handler records the calls that next serves, which finds each with Of.
func (r *Recorder) Handler(direction Direction, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		call := &Call{
			ResponseWriter: w, recorder: r, request: request, direction: direction, began: time.Now(),
			method: request.Method, host: request.Host, target: request.RequestURI, outcome: passed,
		}
		next.ServeHTTP(call, request)
		call.Record(http.StatusOK) // It is what net/http sends for a handler that names no status.
	})
}

func (r *Recorder) record(c *Call) {
	took := time.Since(c.began)
	r.metrics.count(c, took)
	r.nameless.count(c, took)
	switch {
	case r.level == None:
	case r.level == Refusals && (c.cause == nil || c.outcome == canceled):
	case r.level == Refusals && !r.quota.allow(c):
		r.metrics.overQuota.Inc()
	case !r.log.add(lineOf(c, took)):
		r.metrics.queueFull.Inc()
	}
}
