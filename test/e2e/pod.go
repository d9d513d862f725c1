//go:build e2e

package e2e

import (
	"fmt"
	"os"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// probeImage holds ./probe.
var probeImage = os.Getenv("E2E_PROBE_IMAGE")

// pod is a pod as it was when it became ready.
type pod struct{ corev1.Pod }

// probeSpec describes a pod that has a Lanyard volume and no other credential, and meets the restricted level.
// Its first act is to ask for a token for the namespace's orders.
func (ns namespace) probeSpec(account string) corev1.PodSpec {
	return corev1.PodSpec{
		ServiceAccountName:           account,
		AutomountServiceAccountToken: new(false),
		SecurityContext: &corev1.PodSecurityContext{
			RunAsNonRoot:   new(true),
			RunAsUser:      new(int64(1000)),
			SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
		},
		Containers: []corev1.Container{{
			Name:            "app",
			Image:           probeImage,
			ImagePullPolicy: corev1.PullNever,
			Env:             []corev1.EnvVar{{Name: "RESOURCE", Value: ns.orders()}},
			SecurityContext: &corev1.SecurityContext{
				AllowPrivilegeEscalation: new(false),
				Capabilities:             &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
			},
			VolumeMounts: []corev1.VolumeMount{{Name: "lanyard", MountPath: "/var/run/lanyard", ReadOnly: true}},
		}},
		Volumes: []corev1.Volume{{
			Name:         "lanyard",
			VolumeSource: corev1.VolumeSource{CSI: &corev1.CSIVolumeSource{Driver: "lanyard.dev", ReadOnly: new(true)}},
		}},
	}
}

func serviceAccount(name string) string {
	return "{apiVersion: v1, kind: ServiceAccount, metadata: {name: " + name + "}}"
}

// run starts a probe with a service account, and waits until it is ready.
func (ns namespace) run(t testing.TB, name, account string, edits ...func(*corev1.PodSpec)) pod {
	t.Helper()
	object := corev1.Pod{
		TypeMeta:   metav1.TypeMeta{APIVersion: "v1", Kind: "Pod"},
		ObjectMeta: metav1.ObjectMeta{Name: name},
		Spec:       ns.probeSpec(account),
	}
	for _, edit := range edits {
		edit(&object.Spec)
	}
	ns.apply(t, serviceAccount(account), encode(t, object))
	return ns.pod(t, name)
}

func onNode(name string) func(*corev1.PodSpec) {
	return func(spec *corev1.PodSpec) { spec.NodeName = name }
}

// pod waits until the named pod is ready.
func (ns namespace) pod(t testing.TB, name string) pod {
	t.Helper()
	return ns.pods(t, 1, "--field-selector=metadata.name="+name)[0]
}

// pods waits until kubectl's selector flags match just that many pods, all of them ready and none terminating.
func (ns namespace) pods(t testing.TB, count int, selectors ...string) []pod {
	t.Helper()
	var pods []pod
	eventually(t, fmt.Sprint(count, " pods are ready in ", ns, selectors), func() error {
		list := ns.kubectl(t, append([]string{"get", "pods", "--output", "json"}, selectors...)...)
		pods = decode[struct{ Items []pod }](t, list).Items
		if len(pods) != count {
			return fmt.Errorf("there are %d", len(pods))
		}
		for _, p := range pods {
			if !p.ready() {
				return fmt.Errorf("%s has %s", p.Name, encode(t, p.Status))
			}
		}
		return nil
	})
	return pods
}

func (p pod) ready() bool {
	for _, condition := range p.Status.Conditions {
		if condition.Type == corev1.PodReady {
			return condition.Status == corev1.ConditionTrue && p.DeletionTimestamp == nil
		}
	}
	return false
}

func (p pod) namespace() namespace { return namespace(p.Namespace) }

// subject is the name that the default InstanceIssuer must give the pod.
func (p pod) subject() string {
	return fmt.Sprintf("spiffe://cluster.local/ns/%s/sa/%s/pod/%s/%s", p.Namespace, p.Spec.ServiceAccountName, p.Name, p.UID)
}

// probe runs one of the probe's commands in the pod.
func (p pod) probe(input string, args ...string) (string, error) {
	exec := []string{"exec", "--stdin", "--namespace", p.Namespace, p.Name, "--container", "app", "--", "/probe"}
	return tryKubectl(input, append(exec, args...)...)
}

// delete returns once the kubelet has stopped the pod.
func (p pod) delete(t testing.TB) {
	t.Helper()
	p.namespace().kubectl(t, "delete", "pod", p.Name)
}

// boundToken is a service account token such as the kubelet would get for the pod.
func (p pod) boundToken(t testing.TB, audience string) string {
	t.Helper()
	return p.namespace().kubectl(t, "create", "token", p.Spec.ServiceAccountName, "--audience", audience,
		"--bound-object-kind", "Pod", "--bound-object-name", p.Name)
}
