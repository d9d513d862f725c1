// Package role holds what lanyard and lanyard-slim share: the flags of every role, and the commands that need no
// Kubernetes client.
package role

import (
	"context"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/pflag"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// EndpointLag is how long a pod that is stopping goes on accepting, while its Service still sends it connections.
const EndpointLag = 3 * time.Second

// Linger returns a context that ends lag after ctx does.
func Linger(ctx context.Context, lag time.Duration) (context.Context, context.CancelFunc) {
	lingering, stop := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() { time.AfterFunc(lag, stop) })
	return lingering, stop
}

// Release is the version that the program was linked with, if any.
var Release string

// Version returns the release, or else the module's version.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && Release == "" {
		return info.Main.Version
	}
	return Release
}

// UntilSignal returns a context that the first signal ends. A second one ends the process at once.
func UntilSignal() context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx
}

const metricsPattern = "GET /metrics"

// Flags are those of every role.
type Flags struct {
	Level slog.Level
	// Collectors are the role's own metrics, and Libraries those of its libraries. Both are set before ServeHealth.
	Collectors []prometheus.Collector
	Libraries  prometheus.Gatherers
	// Limiter bounds the connections of all the role's listeners. FitMemory sets it.
	Limiter *limit.Limiter

	healthAddress string
	// healthRoutes are further handlers of the health port, by pattern. One for metricsPattern replaces the usual one.
	healthRoutes map[string]http.Handler
	// healthTLS, if set, is served beside plain HTTP.
	healthTLS *tls.Config
	// inTenantPod is set for a role in a tenant's pod. Why that is not ready is the tenant's data, and is told only at localhost.
	inTenantPod bool
}

// Register adds the flags to a command's.
func (f *Flags) Register(flags *pflag.FlagSet) {
	flags.StringVar(&f.healthAddress, "health-address", ":8081", "where to serve /healthz, /readyz and /metrics; empty for nowhere")
	flags.TextVar(&f.Level, "log-level", slog.LevelInfo, "debug, info, warn or error")
}

// Logger returns the role's log.
func (f *Flags) Logger() *slog.Logger {
	return slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: f.Level}))
}

// ServeHealth answers probes until ctx ends. ready returns why the role cannot serve yet, or nil.
func (f *Flags) ServeHealth(ctx context.Context, log *slog.Logger, ready func() error) error {
	if f.healthAddress == "" {
		return nil
	}
	listener, err := Listen(ctx, f.healthAddress)
	if err != nil {
		return err
	}
	listener = f.Limiter.Listener(listener)
	if f.healthTLS != nil {
		listener = httpx.OptionalTLS(listener, f.healthTLS)
	}
	routes := map[string]http.Handler{metricsPattern: f.metricsHandler()}
	maps.Copy(routes, f.healthRoutes)
	mux := http.NewServeMux()
	for pattern, handler := range routes {
		mux.Handle(pattern, handler)
	}
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		switch err := ready(); {
		case err == nil:
		case f.inTenantPod && !httpx.AtLocalhost(r):
			http.Error(w, "not ready: ask at localhost for the reason", http.StatusServiceUnavailable)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	return httpx.Serve(ctx, httpx.NewServer(mux, log), listener)
}

// metricsHandler serves the role's metrics, and those of further collectors.
func (f *Flags) metricsHandler(further ...prometheus.Collector) http.Handler {
	return telemetry.Handler(Version(), f.Libraries, append(further, f.Collectors...)...)
}

// Listen binds a TCP address.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", address)
}
