package check

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// warnOfUnreachable warns of each resource whose calls would reach no pod, or no verifier.
func warnOfUnreachable(found warnings, view *catalog.View, objects []manifest.Object, namespaces map[string]Namespace) {
	for _, o := range objects {
		if resource, ok := o.Value.(*v1alpha1.ProtectedResource); ok {
			ref, _ := resolve.RefOf(resource)
			for _, problem := range namespaces[ref.Namespace].Problems(view, resource) {
				found.add(ref, "%s", problem)
			}
		}
	}
}

// Problems says why the calls to a resource of this namespace would reach no pod, or no verifier.
func (n Namespace) Problems(view *catalog.View, o *v1alpha1.ProtectedResource) []string {
	resource := view.Resource(string(o.Spec.AuthorizationServer), o.Namespace+"/"+o.Name, "")
	if resource == nil || resource.RemoteIssuer != "" {
		return nil
	}
	var problems []string
	for _, l := range resource.Locations {
		// An identifier may leave out the port that another URL has. Another scheme is no excuse, since callers
		// move to https once the http URL is taken away.
		servesInstead := func(other uri.Location) bool {
			return other.Scheme == l.Scheme && n.serviceAt(other) == n.serviceAt(l) && n.PortProblem(other) == ""
		}
		if problem := n.PortProblem(l); problem != "" && !slices.ContainsFunc(resource.Locations, servesInstead) {
			problems = append(problems, fmt.Sprintf("calls to %s reach no pod, since %s", l.Origin(), problem))
		}
	}
	if !resource.Audit && n.lacksVerifier(view, o) {
		problems = append(problems, "nothing verifies its calls, since no pod of its servedBy has an inbound proxy or uses the socket: "+
			"give them the label "+names.InjectLabel+" and the annotation "+names.ServeAnnotation)
	}
	return slices.Compact(problems)
}

// serviceAt returns the Service that a canonical URL names, itself or by one of its pods, or nil.
func (n Namespace) serviceAt(l uri.Location) *corev1.Service {
	parts := strings.Split(l.Host, ".")
	if len(parts) < 3 || parts[len(parts)-1] != "svc" {
		return nil
	}
	name := parts[len(parts)-3]
	namespace := parts[len(parts)-2]
	if s := n.serviceByName[name]; s != nil && s.Namespace == namespace {
		return s
	}
	return nil
}

// PortProblem says why the Service of a canonical URL leads to no pod at that URL's port. It is empty if it does, and
// if that cannot be told.
func (n Namespace) PortProblem(l uri.Location) string {
	service := n.serviceAt(l)
	if service == nil || service.Spec.Type == corev1.ServiceTypeExternalName {
		return ""
	}
	number, _ := strconv.ParseUint(cmp.Or(l.Port, map[string]string{"http": "80", "https": "443"}[l.Scheme]), 10, 16)
	port := int32(number)
	var pods []manifest.Workload
	for _, o := range n.selectedBy(service) {
		w, _ := o.Workload()
		pods = append(pods, w)
	}
	if service.Spec.ClusterIP == corev1.ClusterIPNone {
		// Only for an injected pod is it known where the API listens.
		mayListen := func(pod manifest.Workload) bool {
			return slices.Contains([]int32{0, port}, appPort(pod)) || hasPort(pod, intstr.FromInt32(port))
		}
		if len(pods) == 0 || port == names.InjectedPort || slices.ContainsFunc(pods, mayListen) {
			return ""
		}
		return fmt.Sprintf("the Service %s is headless, and so maps no port: declare and call the URL with the pods' port, %d", service.Name, appPort(pods[0]))
	}
	at := slices.IndexFunc(service.Spec.Ports, func(p corev1.ServicePort) bool {
		return p.Port == port && cmp.Or(p.Protocol, corev1.ProtocolTCP) == corev1.ProtocolTCP
	})
	if at < 0 {
		return fmt.Sprintf("the Service %s has no port %d: add it there, or declare and call the URL with a port that it has", service.Name, port)
	}
	target := service.Spec.Ports[at].TargetPort
	if target.Type == intstr.String && len(pods) > 0 && !slices.ContainsFunc(pods, func(pod manifest.Workload) bool { return hasPort(pod, target) }) {
		return fmt.Sprintf("the Service %s has the targetPort %s, and its pods no port of that name: make the names alike", service.Name, target.StrVal)
	}
	return ""
}

// hasPort reports whether a container declares a port, given by its name or its number.
func hasPort(pod manifest.Workload, port intstr.IntOrString) bool {
	isIt := func(p corev1.ContainerPort) bool {
		return port == intstr.FromString(p.Name) || port == intstr.FromInt32(p.ContainerPort)
	}
	return slices.ContainsFunc(slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers), func(c corev1.Container) bool {
		return slices.ContainsFunc(c.Ports, isIt)
	})
}

// lacksVerifier reports whether every client in a resource's servedBy has pods here, and none of them could verify a call.
func (n Namespace) lacksVerifier(view *catalog.View, o *v1alpha1.ProtectedResource) bool {
	for _, client := range o.Spec.ServedBy {
		instances := n.instancesOf(view, o.Namespace, string(client))
		if len(instances) == 0 || slices.ContainsFunc(instances, func(i instance) bool { return mayVerify(i.pods) }) {
			return false
		}
	}
	return len(o.Spec.ServedBy) > 0
}

// mayVerify reports whether a workload's pods have or will get an inbound proxy, or a socket that something else may use.
func mayVerify(w manifest.Workload) bool {
	proxies := ProxiesOf(w.Spec)
	isInbound := func(p Proxy) bool { return p.Flag("inbound") != "" }
	if slices.ContainsFunc(proxies, isInbound) || w.Meta.Labels[names.InjectLabel] == "true" && w.Meta.Annotations[names.ServeAnnotation] != "" {
		return true
	}
	if slices.ContainsFunc(w.Spec.Volumes, IsSidecarToken) { // Its socket may be in any volume.
		return true
	}
	isSocket := func(m corev1.VolumeMount) bool {
		return slices.ContainsFunc(w.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == m.Name && v.CSI != nil && v.CSI.Driver == names.Driver })
	}
	return slices.ContainsFunc(slices.Concat(w.Spec.InitContainers, w.Spec.Containers), func(c corev1.Container) bool {
		isProxy := slices.ContainsFunc(proxies, func(p Proxy) bool { return p.Name == c.Name })
		return !isProxy && slices.ContainsFunc(c.VolumeMounts, isSocket)
	})
}
