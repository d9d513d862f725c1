package role

import (
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/proxy/health"
)

// appEnvPrefix is what injection puts before the variables of the app's envFrom.
const appEnvPrefix = "LANYARD_APP_"

// appFlags are what injection tells a proxy of its app.
type appFlags struct {
	podAddresses, probes []string
	networkPolicy        bool
}

func (f *appFlags) register(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.podAddresses, "pod-addresses", nil,
		"the pod's IP addresses; the proxy takes the upstream's port on them, and does not become ready to enforce if the app has it")
	flags.BoolVar(&f.networkPolicy, "network-policy", false, "become ready all the same, since a NetworkPolicy closes that port")
	flags.StringArrayVar(&f.probes, "app-probe", nil,
		"'NAME=httpGet:PATH', 'NAME=tcpSocket:' or 'NAME=grpc:SERVICE', a probe of the app to serve at /app/NAME of --health-address; may be repeated")
}

// adoptAppProxy takes the app's own proxy settings from its envFrom. As in a container, those of env come first.
func adoptAppProxy() error {
	for _, name := range []string{"HTTP_PROXY", "http_proxy", "HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy"} {
		value, inherited := os.LookupEnv(appEnvPrefix + name)
		if _, set := os.LookupEnv(name); inherited && !set {
			if err := os.Setenv(name, value); err != nil {
				return err
			}
		}
	}
	return nil
}

// newReadiness returns the proxy's Readiness and, if it was injected, its app's port. It adds their routes and metrics to the health port.
func (f *proxyFlags) newReadiness(socket *workload.Client, log *slog.Logger) (*health.Readiness, *health.AppPort, error) {
	var app *health.AppPort
	var err error
	if f.app.podAddresses != nil || f.app.probes != nil || f.app.networkPolicy {
		if app, err = health.NewAppPort(f.upstream, f.app.podAddresses); err != nil {
			return nil, nil, fmt.Errorf("--pod-addresses: %w", err)
		}
	}
	probes, err := health.ParseProbes(app, f.app.probes)
	if err != nil {
		return nil, nil, fmt.Errorf("--app-probe: %w", err)
	}
	readiness := health.NewReadiness(health.Config{
		Socket: socket, Outbound: f.outbound != "", Inbound: f.inbound != "", Client: f.client, Resource: f.resource,
		App: app, NetworkPolicy: f.app.networkPolicy, Log: log,
	})
	if app != nil {
		f.Collectors = append(f.Collectors, readiness.Metrics())
	}
	f.healthRoutes = map[string]http.Handler{"GET " + names.ProxyStatusPath: readiness, health.ProbePattern: probes}
	f.inTenantPod = true
	return readiness, app, nil
}

// addMetrics adds the recorder's metrics to the health port, with their names for the scraper. It must follow newReadiness.
func (f *proxyFlags) addMetrics(recorder *access.Recorder, log *slog.Logger) (err error) {
	named, nameless := f.metricsHandler(recorder.Metrics()), f.metricsHandler(recorder.NamelessMetrics())
	bundle := filepath.Join(filepath.Dir(f.socket), names.CAFile) // --ca-file may hold anybody's authorities.
	f.healthRoutes[metricsPattern] = health.NewMetricsHandler(named, nameless, bundle, log)
	f.healthTLS, err = health.ScraperTLS()
	return err
}
