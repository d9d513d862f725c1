package check

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// appPort returns the port of the app behind a pod's injected proxy, or behind the one that it will get, or else 0.
func appPort(pod manifest.Workload) int32 {
	for _, c := range pod.Spec.InitContainers {
		for _, arg := range c.Args {
			if text, ok := strings.CutPrefix(arg, "--upstream=http://127.0.0.1:"); ok && c.Name == names.InjectedProxy {
				port, _ := strconv.ParseUint(text, 10, 16)
				return int32(port)
			}
		}
	}
	if name := pod.Meta.Annotations[names.ServeAnnotation]; name != "" && pod.Meta.Labels[names.InjectLabel] == "true" {
		for _, c := range pod.Spec.Containers {
			if at := slices.IndexFunc(c.Ports, func(p corev1.ContainerPort) bool { return p.Name == name }); at >= 0 {
				return c.Ports[at].ContainerPort
			}
		}
	}
	return 0
}

// Bypass is a Service that sends its callers to the app's own port in the pods of an injected workload.
type Bypass struct {
	Service  *corev1.Service
	Workload manifest.Object
	// Advice says what to change.
	Advice string
}

// Bypasses returns every Bypass of the namespace, in the order of the Services.
func (n Namespace) Bypasses() []Bypass {
	var found []Bypass
	for i := range n.services {
		service := &n.services[i]
		for _, o := range n.selectedBy(service) {
			w, _ := o.Workload()
			if advice := serviceAdvice(service, w); advice != "" {
				found = append(found, Bypass{Service: service, Workload: o, Advice: advice})
			}
		}
	}
	return found
}

// warnOfServices warns, at the resources that a workload serves, of each Service that names the app's port by its number.
// A headless Service is left out: only the app can mend that, and manifests do not show whether it has.
func warnOfServices(found warnings, view *catalog.View, namespaces map[string]Namespace, selected selections) {
	for name, namespace := range namespaces {
		for _, bypass := range namespace.Bypasses() {
			w, _ := bypass.Workload.Workload()
			port := w.Meta.Annotations[names.ServeAnnotation]
			if port == "" || bypass.Service.Spec.ClusterIP == corev1.ClusterIPNone {
				continue
			}
			for _, client := range selected[bypass.Workload.Value] {
				for _, resource := range view.AssignedTo(name, client.Name) {
					found.add(resource.Ref, "the Service %s goes round the proxy of %s unless the app listens on 127.0.0.1 alone: set its targetPort to %s",
						bypass.Service.Name, bypass.Workload, port)
				}
			}
		}
	}
}

// serviceAdvice says what to change if a Service that selects an injected pod sends its callers to the app's own port,
// and is otherwise empty. Such callers pass the proxy only if the app leaves that port of the pod's address to it.
func serviceAdvice(service *corev1.Service, pod manifest.Workload) string {
	app := appPort(pod)
	name := pod.Meta.Annotations[names.ServeAnnotation]
	byNumber := slices.ContainsFunc(service.Spec.Ports, func(p corev1.ServicePort) bool {
		return p.TargetPort.Type == intstr.Int && cmp.Or(p.TargetPort.IntVal, p.Port) == app && cmp.Or(p.Protocol, corev1.ProtocolTCP) == corev1.ProtocolTCP
	})
	byName := slices.ContainsFunc(service.Spec.Ports, func(p corev1.ServicePort) bool { return p.TargetPort == intstr.FromString(name) })
	switch {
	case app == 0:
		return ""
	case service.Spec.ClusterIP == corev1.ClusterIPNone && (byNumber || byName):
		return fmt.Sprintf("It is headless, so have the app listen on 127.0.0.1:%d alone.", app)
	case byNumber:
		return fmt.Sprintf("Set its targetPort to %s, or have the app listen on 127.0.0.1:%d alone.", name, app)
	}
	return ""
}
