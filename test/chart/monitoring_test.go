package chart

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
)

// monitor is an object of the Prometheus operator, as far as the chart fills it in.
type monitor struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata"`
	Spec              struct {
		Selector  metav1.LabelSelector
		Endpoints []struct {
			Port, Interval string
			Relabelings    []json.RawMessage
		}
		Groups []struct {
			Name  string
			Rules []struct {
				Alert, Expr, For    string
				Labels, Annotations map[string]string
			}
		}
	} `json:"spec"`
}

func TestMonitoringAndPoliciesAreOptional(t *testing.T) {
	for key, text := range render(t, "") {
		if strings.Contains(text, "monitoring.coreos.com") || strings.Contains(text, "OTEL_") || strings.HasPrefix(key, "NetworkPolicy/") {
			t.Errorf("%s is there unasked:\n%s", key, text)
		}
	}
}

func TestServiceMonitorLeadsToEveryRole(t *testing.T) {
	all := render(t, "monitoring: {serviceMonitor: {enabled: true, interval: 1m, labels: {release: prometheus}}}")
	m, service := get[monitor](t, all, "ServiceMonitor/lanyard-metrics"), get[corev1.Service](t, all, "Service/lanyard-metrics")
	port, endpoint := service.Spec.Ports[0], m.Spec.Endpoints[0]
	if m.Labels["release"] != "prometheus" || endpoint.Interval != "1m" || endpoint.Port != port.Name ||
		!labels.SelectorFromSet(m.Spec.Selector.MatchLabels).Matches(labels.Set(service.Labels)) {
		t.Errorf("%+v does not lead to %+v", m, service)
	}
	for role, pod := range pods(t, all) {
		if !labels.SelectorFromSet(service.Spec.Selector).Matches(labels.Set(pod.Labels)) ||
			!slices.ContainsFunc(pod.Spec.Containers[0].Ports, func(p corev1.ContainerPort) bool { return p.Name == port.TargetPort.StrVal }) {
			t.Errorf("the Service does not lead to the %s", role)
		}
	}
}

func TestPodMonitorLeadsToInjectedProxies(t *testing.T) {
	all := render(t, "monitoring: {serviceMonitor: {enabled: true, labels: {release: prometheus}}}")
	m := get[struct {
		metav1.TypeMeta
		metav1.ObjectMeta `json:"metadata"`
		Spec              struct {
			NamespaceSelector   struct{ Any bool }
			Selector            metav1.LabelSelector
			PodMetricsEndpoints []struct {
				Port, Interval, Scheme         string
				TLSConfig                      json.RawMessage // A real Prometheus tries it in cmd/lanyard.
				FollowRedirects                *bool
				Relabelings, MetricRelabelings []json.RawMessage
			}
		} `json:"spec"`
	}](t, all, "PodMonitor/lanyard-proxies")
	if m.Labels["release"] != "prometheus" || !m.Spec.NamespaceSelector.Any || m.Spec.Selector.MatchLabels["lanyard.dev/inject"] != "true" {
		t.Errorf("%+v does not select injected pods", m)
	}
	if follows := m.Spec.PodMetricsEndpoints[0].FollowRedirects; follows == nil || *follows {
		t.Error("a pod can redirect the scraper to another tenant's")
	}
	port := "{'name': dyn('" + m.Spec.PodMetricsEndpoints[0].Port + "'), 'containerPort': dyn(14081)}"
	if rules, err := os.ReadFile(chartDir + "/files/injection.yaml"); err != nil || !strings.Contains(string(rules), port) {
		t.Errorf("injection adds no port %s: %v", port, err)
	}
}

func TestAlertsCanBeLeftOut(t *testing.T) {
	alerts := func(without string) (names []string) {
		all := render(t, "monitoring: {prometheusRule: {enabled: true, without: ["+without+"]}}")
		for _, rule := range get[monitor](t, all, "PrometheusRule/lanyard-metrics").Spec.Groups[0].Rules {
			names = append(names, rule.Alert)
		}
		return names
	}
	all, fewer := alerts(""), alerts("LanyardPodDown")
	if len(fewer) != len(all)-1 || slices.Contains(fewer, "LanyardPodDown") {
		t.Errorf("got %v of %v", fewer, all)
	}
}

func TestDashboardIsThereForGrafanasSidecar(t *testing.T) {
	m := get[corev1.ConfigMap](t, render(t, "monitoring: {dashboard: {enabled: true}}"), "ConfigMap/lanyard-dashboard")
	var dashboard struct{ Panels []json.RawMessage }
	if err := json.Unmarshal([]byte(m.Data["lanyard.json"]), &dashboard); err != nil || len(dashboard.Panels) == 0 || m.Labels["grafana_dashboard"] != "1" {
		t.Errorf("got %d panels, labels %v, error %v", len(dashboard.Panels), m.Labels, err)
	}
}

func TestTracingReachesEveryRole(t *testing.T) {
	for role, pod := range pods(t, render(t, "tracing: {endpoint: 'http://collector.test:4317', sampleRatio: 0.5}")) {
		for _, want := range []corev1.EnvVar{{Name: "OTEL_EXPORTER_OTLP_ENDPOINT", Value: "http://collector.test:4317"}, {Name: "OTEL_TRACES_SAMPLER_ARG", Value: "0.5"}} {
			if !slices.Contains(pod.Spec.Containers[0].Env, want) {
				t.Errorf("the %s lacks %v", role, want)
			}
		}
	}
	for _, bad := range []string{"endpoint: 'collector.test:4317'", "endpoint: 'https://user:secret@collector.test'", "sampleRatio: 2"} {
		if _, err := template("tracing: {" + bad + "}"); err == nil || !strings.Contains(err.Error(), "/tracing/") {
			t.Errorf("%s: got %v", bad, err)
		}
	}
}

func TestNetworkPoliciesOpenOnlyWhatIsServed(t *testing.T) {
	const apiServer = "{to: [{ipBlock: {cidr: 192.0.2.1/32}}], ports: [{port: 6443}]}"
	for _, c := range []struct {
		values        string
		open          []int32 // at every role
		peers, egress int
	}{
		{"", []int32{8081}, 2, 0},
		{"issuerFrom: [], serverFrom: [], metricsFrom: [], egress: [" + apiServer + "]", nil, 1, 3},
	} {
		all := render(t, "networkPolicy: {enabled: true, "+c.values+"}")
		for role, served := range map[string][]int32{"operator": nil, "agent": nil, "issuer": {8443}, "server": {8443, 9443}} {
			spec := get[networkingv1.NetworkPolicy](t, all, "NetworkPolicy/lanyard-"+role).Spec
			var open []int32
			for _, rule := range spec.Ingress {
				for _, port := range rule.Ports {
					open = append(open, port.Port.IntVal)
				}
				if len(rule.Ports) == 0 || len(rule.From) == 0 || (rule.Ports[0].Port.IntVal == 8443 && len(rule.From) != c.peers) {
					t.Errorf("%q: the %s admits %v", c.values, role, rule)
				}
			}
			if want := slices.Concat(c.open, served); !slices.Equal(open, want) || spec.PodSelector.MatchLabels["app.kubernetes.io/component"] != role {
				t.Errorf("%q: %v has %v open, want %v at the %s", c.values, spec.PodSelector, open, want, role)
			}
			if len(spec.Egress) != c.egress || slices.Contains(spec.PolicyTypes, networkingv1.PolicyTypeEgress) != (c.egress > 0) {
				t.Errorf("%q: the %s has %v with %v", c.values, role, spec.PolicyTypes, spec.Egress)
			}
		}
	}
}

func TestValuesInTheManualRender(t *testing.T) {
	for page, want := range map[string]struct{ object, text string }{
		"operate/monitoring.md": {"ServiceMonitor/lanyard-metrics", "release: prometheus"},
		"operate/production.md": {"NetworkPolicy/lanyard-issuer", "ingress:"},
		"operate/platforms.md":  {"Deployment/lanyard-operator", "HTTPS_PROXY"},
	} {
		if !strings.Contains(render(t, example(t, page, "values.yaml"))[want.object], want.text) {
			t.Errorf("the example of %s gives no %s with %q", page, want.object, want.text)
		}
	}
}
