package chart

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	storagev1 "k8s.io/api/storage/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/lanyard-oauth/lanyard/internal/names"
)

// The kubelet does not refresh the token of a terminating pod, which gets access tokens only while that lasts.
func TestAPodsTokenLastsADay(t *testing.T) {
	all := render(t, "")
	want := []storagev1.TokenRequest{{Audience: names.PodAudience, ExpirationSeconds: new(int64(86400))}}
	if driver := get[storagev1.CSIDriver](t, all, "CSIDriver/lanyard.dev"); !reflect.DeepEqual(driver.Spec.TokenRequests, want) {
		t.Errorf("got %s", all["CSIDriver/lanyard.dev"])
	}
}

func TestTheAgentsTokenLastsAnHour(t *testing.T) {
	var got []*corev1.ServiceAccountTokenProjection
	for _, volume := range pods(t, render(t, ""))["agent"].Spec.Volumes {
		if volume.Projected != nil {
			for _, source := range volume.Projected.Sources {
				got = append(got, source.ServiceAccountToken)
			}
		}
	}
	want := []*corev1.ServiceAccountTokenProjection{{Audience: names.AgentAudience, ExpirationSeconds: new(int64(3600)), Path: "token"}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// They would take each other's sockets.
func TestTwoAgentsNeverShareANode(t *testing.T) {
	update := get[appsv1.DaemonSet](t, render(t, ""), "DaemonSet/lanyard-agent").Spec.UpdateStrategy.RollingUpdate
	if update == nil || !reflect.DeepEqual(update.MaxSurge, new(intstr.FromInt32(0))) {
		t.Errorf("the agent is updated with %v", update)
	}
}

// The tests of cmd/lanyard have the other half: that the roles serve these paths, by default at this port.
func TestEachRoleIsProbedWhereItAnswers(t *testing.T) {
	for role, pod := range pods(t, render(t, "")) {
		container := pod.Spec.Containers[0]
		if !slices.Contains(container.Ports, corev1.ContainerPort{Name: "health", ContainerPort: 8081}) ||
			slices.ContainsFunc(container.Args, func(arg string) bool { return strings.HasPrefix(arg, "--health-address") }) {
			t.Errorf("the %s has the ports %v and the arguments %q", role, container.Ports, container.Args)
		}
		for _, c := range []struct {
			kind, path string
			probe      *corev1.Probe
		}{
			{"startup", "/healthz", container.StartupProbe},
			{"liveness", "/healthz", container.LivenessProbe},
			{"readiness", "/readyz", container.ReadinessProbe},
		} {
			if c.probe == nil || !reflect.DeepEqual(c.probe.HTTPGet, &corev1.HTTPGetAction{Path: c.path, Port: intstr.FromString("health")}) {
				t.Errorf("the %s has the %s probe %v", role, c.kind, c.probe)
			}
		}
	}
}
