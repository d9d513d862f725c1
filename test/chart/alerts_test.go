//go:build interop

package chart

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"
)

func promtool(t *testing.T, document any, args ...string) {
	t.Helper()
	data, err := json.Marshal(document)
	path := filepath.Join(t.TempDir(), "input.yaml")
	if err == nil {
		err = os.WriteFile(path, data, 0o600)
	}
	if err == nil {
		_, err = run("", "promtool", append(args, path)...)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, name string, into any) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join(chartDir, "files", name))
	if err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err == nil {
		err = yaml.Unmarshal(data, into)
	}
	if err != nil {
		t.Fatal(err)
	}
	return path
}

type object = map[string]any

// Each alert has a series that is quiet with its good values, and fires it with its bad ones. They last 30 minutes.
func TestEachAlertFiresForItsFaultAlone(t *testing.T) {
	const flat, rising = "0x30", "0+600x30"
	faults := map[string]struct{ series, good, bad string }{
		"LanyardOperatorDown":         {`lanyard_objects{reason="Reconciled"}`, "1x30", "_x30"},
		"LanyardIssuerDown":           {`up{job="lanyard-metrics",component="issuer"}`, "1x30", "_x30"},
		"LanyardPodDown":              {`up{job="lanyard-metrics",component="agent"}`, "1x30", flat},
		"LanyardRequestsFailing":      {`lanyard_requests_total{role="server",outcome="server_error"}`, flat, rising},
		"LanyardAgentCallsFailing":    {`lanyard_agent_calls_total{peer="server",outcome="temporarily_unavailable"}`, flat, rising},
		"LanyardManyRefusals":         {`lanyard_requests_total{role="server",outcome="invalid_client"}`, "0+6x30", rising},
		"LanyardRateLimited":          {`lanyard_requests_total{role="agent",outcome="limited"}`, flat, rising},
		"LanyardSlowTokens":           {`lanyard_request_duration_seconds_bucket{role="server",endpoint="/token",le="1"}`, rising, flat},
		"LanyardStoreShareFull":       {`lanyard_store_failures_total{cause="full"}`, flat, rising},
		"LanyardStoreErrors":          {`lanyard_store_failures_total{cause="error"}`, "0x28 1 1", rising},
		"LanyardAgentWatchLost":       {`lanyard_agent_watch_failures_total`, "0x28 1 1", rising},
		"LanyardRevocationStreamLost": {`lanyard_agent_revocation_lag_seconds`, "5x30", "90x30"},
		"LanyardAPIServerUnreachable": {`rest_client_requests_total{job="lanyard-metrics",code="<error>"}`, flat, rising},
		"LanyardObjectsNotReady":      {`lanyard_objects{reason="Conflict"}`, "_x30", "1x30"},
		"LanyardKeyRotationOverdue":   {`lanyard_keys_due_timestamp_seconds`, "1700x30", flat},
		"LanyardCertificateExpiring":  {`lanyard_certificate_expiry_timestamp_seconds`, "2592000x30", "86400x30"},
		"LanyardCAExpiring":           {`lanyard_ca_expiry_timestamp_seconds`, "63072000x30", "86400x30"},
		"LanyardWorkloadCAExpiring":   {`lanyard_workload_ca_expiry_timestamp_seconds`, "2592000x30", "86400x30"},
		"LanyardProxyFailing":         {`lanyard_proxy_calls_total{direction="inbound",resource="a",outcome="failed",reason="no_answer"}`, "0+6x30", rising},
		"LanyardProxyBypassable":      {`lanyard_proxy_bypassable{namespace="shop",pod="orders"}`, flat, "1x30"},
		"LanyardCallerRefused":        {`lanyard_proxy_calls_total{direction="inbound",resource="a",outcome="refused",reason="no_token"}`, "0+60x30", rising},
		"LanyardCallerNotMoved":       {`lanyard_proxy_calls_total{direction="inbound",resource="a",outcome="would_refuse"}`, flat, "0+1x30"},
	}
	var file struct {
		Groups []struct{ Rules []struct{ Alert string } }
	}
	rules := readFile(t, "alerts.yaml", &file)
	var tests []object
	for _, rule := range file.Groups[0].Rules {
		if _, ok := faults[rule.Alert]; !ok {
			t.Errorf("%s has no case", rule.Alert)
		}
	}
	for firing := range faults {
		input := []object{
			{"series": `lanyard_proxy_calls_total{direction="inbound",resource="a",outcome="passed"}`, "values": rising},
			{"series": `lanyard_proxy_calls_total{direction="outbound",outcome="failed",reason="no_answer"}`, "values": rising},
			{"series": `lanyard_requests_total{role="server",outcome="ok"}`, "values": rising},
			{"series": `lanyard_requests_total{role="server",outcome="use_dpop_nonce"}`, "values": rising},
			{"series": `lanyard_request_duration_seconds_bucket{role="server",endpoint="/token",le="5"}`, "values": rising},
			{"series": `lanyard_request_duration_seconds_bucket{role="server",endpoint="/token",le="+Inf"}`, "values": rising},
		}
		for alert, fault := range faults {
			values := fault.good
			if alert == firing {
				values = fault.bad
			}
			input = append(input, object{"series": fault.series, "values": values})
		}
		tests = append(tests, object{"interval": "1m", "input_series": input, "promql_expr_test": []object{{
			"expr": `count by (alertname) (ALERTS{alertstate="firing"})`, "eval_time": "30m",
			"exp_samples": []object{{"labels": fmt.Sprintf("{alertname=%q}", firing), "value": 1}},
		}}})
	}
	promtool(t, object{"rule_files": []string{rules}, "tests": tests}, "test", "rules")
}

func TestDashboardsQueriesArePromQL(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	readFile(t, "dashboard.json", &dashboard)
	var rules []object
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules = append(rules, object{"record": fmt.Sprint("query", len(rules)), "expr": strings.ReplaceAll(target.Expr, "$__rate_interval", "5m")})
		}
	}
	if len(rules) == 0 {
		t.Fatal("the dashboard has no query")
	}
	promtool(t, object{"groups": []object{{"name": "dashboard", "rules": rules}}}, "check", "rules")
}

func TestDashboardNamesThePodOfACallerThatHasNotMoved(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	readFile(t, "dashboard.json", &dashboard)
	var query string
	for _, panel := range dashboard.Panels {
		if panel.Title == "Callers that have not moved" {
			query = strings.ReplaceAll(panel.Targets[0].Expr, "$__rate_interval", "5m")
		}
	}
	input := []object{
		{"series": `lanyard_proxy_unidentified_calls_total{namespace="shop",pod="api",resource="a",address="10.0.0.1",user_agent="curl"}`, "values": "0+60x10"},
		{"series": `lanyard_proxy_unidentified_calls_total{namespace="shop",pod="api",resource="a",address="192.0.2.1",user_agent="curl"}`, "values": "0+60x10"},
		{"series": `kube_pod_info{namespace="billing",pod="now",pod_ip="10.0.0.1"}`, "values": "1x10"},
		{"series": `kube_pod_status_phase{namespace="billing",pod="now",phase="Running"}`, "values": "1x10"},
		{"series": `kube_pod_info{namespace="billing",pod="finished",pod_ip="10.0.0.1"}`, "values": "1x10"},
		{"series": `kube_pod_status_phase{namespace="billing",pod="finished",phase="Running"}`, "values": "0x10"},
	}
	want := []object{
		{"labels": `{namespace="billing",pod="now",resource="a",address="10.0.0.1",user_agent="curl"}`, "value": 1},
		{"labels": `{resource="a",address="192.0.2.1",user_agent="curl"}`, "value": 1},
	}
	test := object{"interval": "1m", "input_series": input, "promql_expr_test": []object{{"expr": query, "eval_time": "10m", "exp_samples": want}}}
	promtool(t, object{"tests": []object{test}}, "test", "rules")
}
