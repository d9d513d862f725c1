//go:build e2e

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
)

func roleSelector(role string) string {
	return "--selector=app.kubernetes.io/name=lanyard,app.kubernetes.io/component=" + role
}

func (p pod) mustProbe(t *testing.T, input string, args ...string) string {
	t.Helper()
	out, err := p.probe(input, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// kill sends SIGKILL to a pod on the shell's node, which at that moment loses what is in the directory, if one is named.
func (s nodeShell) kill(t *testing.T, p pod, losing ...string) {
	t.Helper()
	_, id, _ := strings.Cut(p.Status.ContainerStatuses[0].ContainerID, "://")
	s.mustProbe(t, "", append([]string{"kill", id}, losing...)...)
}

// awaitRestart returns once the kubelet has replaced the pod's container with one that is ready.
func (p pod) awaitRestart(t *testing.T) {
	t.Helper()
	eventually(t, p.Name+" has been restarted", func() error {
		if now := p.namespace().pod(t, p.Name); now.Status.ContainerStatuses[0].ContainerID == p.Status.ContainerStatuses[0].ContainerID {
			return fmt.Errorf("it still has %s", encode(t, now.Status.ContainerStatuses))
		}
		return nil
	})
}

// disk makes a directory on the node that lasts until the test ends, and returns its path.
func (s nodeShell) disk(t *testing.T, name string) string {
	t.Helper()
	path := scratchDir + "/" + name
	s.mustProbe(t, "", "share", path)
	t.Cleanup(func() { s.mustProbe(t, "", "remove", path) })
	return path
}

func (ns namespace) deployment(t *testing.T, name string) appsv1.Deployment {
	t.Helper()
	return decode[appsv1.Deployment](t, ns.kubectl(t, "get", "deployment", name, "--output", "json"))
}

// replicas waits until a Deployment has just the pods that it should have, and returns them.
func (ns namespace) replicas(t *testing.T, name string) []pod {
	t.Helper()
	ns.kubectl(t, "rollout", "status", "deployment/"+name, "--timeout", (patience * 9 / 10).String())
	spec := ns.deployment(t, name).Spec
	var terms []string
	for key, value := range spec.Selector.MatchLabels {
		terms = append(terms, key+"="+value)
	}
	return ns.pods(t, int(*spec.Replicas), "--selector", strings.Join(terms, ","))
}

// stop returns once a Deployment has no pods. The function that it returns scales it back.
func (ns namespace) stop(t *testing.T, name string) (start func(*testing.T)) {
	t.Helper()
	count := fmt.Sprint(*ns.deployment(t, name).Spec.Replicas)
	start = func(t *testing.T) {
		t.Helper()
		ns.kubectl(t, "scale", "deployment", name, "--replicas", count)
	}
	t.Cleanup(func() {
		start(t)
		ns.replicas(t, name)
	})
	ns.kubectl(t, "scale", "deployment", name, "--replicas", "0")
	ns.replicas(t, name)
	return start
}

// installed waits until every role of the chart is whole, and returns their pods.
func installed(t *testing.T) []pod {
	t.Helper()
	ns := namespace(system)
	ns.kubectl(t, "rollout", "status", "daemonset/lanyard-agent", "--timeout", (patience * 9 / 10).String())
	agents := decode[appsv1.DaemonSet](t, ns.kubectl(t, "get", "daemonset", "lanyard-agent", "--output", "json"))
	pods := ns.pods(t, int(agents.Status.DesiredNumberScheduled), roleSelector("agent"))
	for _, name := range []string{"lanyard-operator", "lanyard-issuer", "lanyard-server-default"} {
		pods = append(pods, ns.replicas(t, name)...)
	}
	return pods
}

// switchAPIServer does "stop" or "start", in the way that hack/e2e has found for this kind of cluster.
func switchAPIServer(t *testing.T, verb string) {
	t.Helper()
	command := os.Getenv("E2E_API_SERVER")
	if command == "" {
		t.Fatal("set E2E_API_SERVER to a command that takes stop or start, and does that to the API server")
	}
	if out, err := exec.Command("bash", "-c", command+" "+verb).CombinedOutput(); err != nil {
		t.Fatalf("%s %s: %v: %s", command, verb, err, out)
	}
	eventually(t, "the API server has obeyed "+verb, func() error {
		_, err := tryKubectl("", "get", "--raw", "/readyz", "--request-timeout", "10s")
		switch {
		case verb == "start":
			return err
		case err == nil:
			return errors.New("it still answers")
		}
		return nil
	})
}

// terminating starts a pod with an hour's grace, deletes it, and returns once it has had its SIGTERM.
func (ns namespace) terminating(t *testing.T, account string) pod {
	t.Helper()
	p := ns.run(t, "leaving", account, func(spec *corev1.PodSpec) {
		spec.TerminationGracePeriodSeconds, spec.Containers[0].Args = new(int64(3600)), []string{"linger"}
	})
	// The command ends with its container, so it may report a failure although it worked.
	t.Cleanup(func() { _, _ = p.probe("", "leave") })
	await := func(name string) {
		eventually(t, "the pod is "+name, func() error {
			_, err := p.probe("", "cat", "/dev/shm/"+name)
			return err
		})
	}
	await("lingering")
	ns.kubectl(t, "delete", "pod", p.Name, "--wait=false")
	await("terminating")
	return p
}
