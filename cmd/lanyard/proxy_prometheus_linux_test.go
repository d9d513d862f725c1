//go:build interop

package main

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/google/renameio/v2"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
)

// chartScrapeConfig returns what the Prometheus operator makes of the chart's PodMonitor, for one target. Each key of a
// Secret is the file SECRET_KEY in dir.
func chartScrapeConfig(t *testing.T, target, dir string) string {
	chart, err := exec.CommandContext(t.Context(), "helm", "template", "lanyard", "../../charts/lanyard",
		"--set=monitoring.serviceMonitor.enabled=true", "--show-only=templates/monitoring.yaml").Output()
	kubetest.Must(t, err)
	for _, object := range kubetest.Parse(t, string(chart)) {
		var monitor struct {
			Spec struct {
				PodMetricsEndpoints []struct {
					Scheme    string
					TLSConfig struct {
						Cert               struct{ Secret corev1.SecretKeySelector }
						KeySecret          corev1.SecretKeySelector
						InsecureSkipVerify bool
					}
				}
			}
		}
		text, err := yaml.Marshal(object)
		kubetest.Must(t, err)
		kubetest.Must(t, yaml.Unmarshal(text, &monitor))
		if endpoints := monitor.Spec.PodMetricsEndpoints; len(endpoints) > 0 {
			file := func(s corev1.SecretKeySelector) string { return filepath.Join(dir, s.Name+"_"+s.Key) }
			config := endpoints[0].TLSConfig
			return fmt.Sprintf(`scrape_configs: [{job_name: proxies, scrape_interval: 2s, static_configs: [{targets: [%q]}], scheme: %q,
  tls_config: {cert_file: %q, key_file: %q, insecure_skip_verify: %t}}]`,
				target, endpoints[0].Scheme, file(config.Cert.Secret), file(config.KeySecret), config.InsecureSkipVerify)
		}
	}
	t.Fatal("the chart has no PodMonitor")
	return ""
}

func TestPrometheusGetsNames(t *testing.T) {
	p, dir, address := startAuditedProxy(t), t.TempDir(), porttest.Command.Address(t)
	mount := func(certificate, key []byte) {
		kubetest.Must(t, renameio.WriteFile(filepath.Join(dir, names.ScraperTLS+"_"+corev1.TLSCertKey), certificate, 0o600))
		kubetest.Must(t, renameio.WriteFile(filepath.Join(dir, names.ScraperTLS+"_"+corev1.TLSPrivateKeyKey), key, 0o600))
	}
	scraper := p.replaceCA()
	mount(scraper.Certificate, scraper.Key)
	config := filepath.Join(dir, "prometheus.yaml")
	kubetest.Must(t, os.WriteFile(config, []byte(chartScrapeConfig(t, podAddress+":"+p.port, dir)), 0o600))
	prometheus := exec.CommandContext(t.Context(), "prometheus", "--config.file="+config, "--storage.tsdb.path="+filepath.Join(dir, "data"),
		"--web.listen-address="+address, "--log.level=warn")
	prometheus.Stderr = t.Output()
	kubetest.Must(t, prometheus.Start())
	t.Cleanup(func() { _ = prometheus.Wait() })
	sees := func(resource string) {
		t.Helper()
		query := url.QueryEscape(`sum by (resource) (lanyard_proxy_calls_total{outcome="would_refuse"})`)
		devtest.Eventually(t, func() error {
			return wantAnswer("http://"+address+"/api/v1/query?query="+query, http.StatusOK, `{"resource":"`+resource+`"}`)
		})
	}

	sees("http://orders.shop.svc")
	scraper = p.replaceCA()
	sees("hidden")
	mount(scraper.Certificate, scraper.Key)
	sees("http://orders.shop.svc")
}
