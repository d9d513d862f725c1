package controllers

import (
	"cmp"
	"context"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// syncService keeps what the cluster allocates, and the settings of a load balancer that the spec has no field for.
func (o *Operator) syncService(ctx context.Context, p *pass, server *v1alpha1.AuthorizationServer) error {
	custom := cmp.Or(server.Spec.Service, &v1alpha1.ServiceTemplate{})
	_, err := ensure(ctx, o, p.owner, names.ServerService(server.Name), func(service *corev1.Service) error {
		spec := &service.Spec
		spec.Type = cmp.Or(custom.Type, corev1.ServiceTypeClusterIP)
		ports := []corev1.ServicePort{{Name: "https", Port: 443}, {Name: "mtls", Port: names.ServerMTLS}}
		for i := range ports {
			port := &ports[i]
			port.Protocol, port.TargetPort = corev1.ProtocolTCP, intstr.FromString(port.Name)
			for _, old := range spec.Ports {
				if old.Name == port.Name && spec.Type != corev1.ServiceTypeClusterIP {
					port.NodePort = old.NodePort
				}
			}
		}
		spec.Ports, spec.Selector = ports, serverSelector(server.Name)
		spec.ExternalName, spec.ExternalIPs, spec.PublishNotReadyAddresses = "", nil, false
		spec.SessionAffinity, spec.SessionAffinityConfig = corev1.ServiceAffinityNone, nil
		spec.InternalTrafficPolicy = new(corev1.ServiceInternalTrafficPolicyCluster)
		service.Labels = labels.Merge(service.Labels, spec.Selector)
		setAnnotations(service, custom.Annotations)
		return nil
	})
	return err
}
