package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"

	"github.com/go-logr/logr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/pflag"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/klog/v2"
	ctrllog "sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// roleFlags are those of every role.
type roleFlags struct {
	healthAddress string
	level         slog.Level
	// collectors are the role's own, and are set before serveHealth.
	collectors []prometheus.Collector
}

func (f *roleFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.healthAddress, "health-address", ":8081", "where to serve /healthz, /readyz and /metrics; empty for nowhere")
	flags.TextVar(&f.level, "log-level", slog.LevelInfo, "debug, info, warn or error")
}

// logger also takes over the logs of the Kubernetes libraries. They never get to debug, where they print tokens.
func (f *roleFlags) logger() *slog.Logger {
	libraries := logr.FromSlogHandler(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: max(f.level, slog.LevelInfo)}))
	klog.SetLogger(libraries)
	ctrllog.SetLogger(libraries)
	return slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: f.level}))
}

// serveHealth answers probes until ctx ends. ready returns why the role cannot serve yet, or nil.
func (f *roleFlags) serveHealth(ctx context.Context, log *slog.Logger, ready func() error) error {
	if f.healthAddress == "" {
		return nil
	}
	listener, err := listen(ctx, f.healthAddress)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", f.metricsHandler())
	mux.HandleFunc("GET /healthz", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	})
	return httpx.Serve(ctx, httpx.NewServer(mux, log), listener)
}

func listen(ctx context.Context, address string) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", address)
}

// settingsFlags describe an installation.
type settingsFlags struct{ settings resolve.Settings }

func (f *settingsFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.settings.Namespace, "namespace", "lanyard-system", "Lanyard's own namespace")
	flags.StringVar(&f.settings.IdentityURL, "identity-url", "", "base of every client ID and issuer identifier; the default is the issuer's Service")
	flags.StringVar(&f.settings.ClusterDomain, "cluster-domain", "cluster.local", "DNS domain of the cluster's Services")
}

// resolve completes and checks the settings.
func (f *settingsFlags) resolve() (resolve.Settings, error) {
	settings := f.settings
	if settings.IdentityURL == "" {
		settings.IdentityURL = names.ServiceURL(names.Issuer, settings.Namespace)
	}
	return settings, settings.Validate()
}

// clusterFlags are those of the roles that watch the cluster.
type clusterFlags struct {
	roleFlags
	settingsFlags
	kubeconfig string
}

func (f *clusterFlags) register(flags *pflag.FlagSet) {
	f.roleFlags.register(flags)
	f.settingsFlags.register(flags)
	flags.StringVar(&f.kubeconfig, "kubeconfig", "", "path of a kubeconfig; the default is $KUBECONFIG, or the pod's own identity")
}

// load completes and checks the settings, and finds the API server.
func (f *clusterFlags) load() (resolve.Settings, *rest.Config, error) {
	settings, err := f.resolve()
	if err != nil {
		return settings, nil, err
	}
	rules := clientcmd.NewDefaultClientConfigLoadingRules()
	rules.ExplicitPath = f.kubeconfig
	config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(rules, nil).ClientConfig()
	if err != nil {
		return settings, nil, fmt.Errorf("finding the API server: %w", err)
	}
	config.QPS = -1 // The API server's own fairness does better than a fixed rate.
	return settings, config, nil
}
