package chart

import (
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
)

func TestTheAgentAloneGetsItsEnvironment(t *testing.T) {
	const values = "agent: {env: [{name: HTTPS_PROXY, valueFrom: {secretKeyRef: {name: egress, key: url}}}]}"
	all := pods(t, render(t, values))
	if _, ok := all["agent"]; !ok {
		t.Fatal("there is no agent")
	}
	for role, pod := range all {
		has := slices.ContainsFunc(pod.Spec.Containers[0].Env, func(e corev1.EnvVar) bool {
			return e.Name == "HTTPS_PROXY" && e.ValueFrom.SecretKeyRef.Name == "egress"
		})
		if has != (role == "agent") {
			t.Errorf("the %s has %v", role, pod.Spec.Containers[0].Env)
		}
	}
	if _, err := template("agent: {env: [{value: nameless}]}"); err == nil || !strings.Contains(err.Error(), "/agent/env/") {
		t.Errorf("got %v", err)
	}
}
