package check

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// warnOfServedBy warns of each entry in a servedBy whose pods might not verify that resource's tokens.
func warnOfServedBy(found warnings, view *catalog.View, objects []manifest.Object, namespaces map[string]Namespace) {
	declared := declaredClientsOf(objects)
	for _, o := range objects {
		resource, ok := o.Value.(*v1alpha1.ProtectedResource)
		if !ok {
			continue
		}
		ref, _ := resolve.RefOf(resource)
		for n, name := range resource.Spec.ServedBy {
			// If the manifests have none of the namespace's clients, those are kept somewhere else.
			if declared.namespaces[ref.Namespace] && !declared.refs[clientRef(ref.Namespace, string(name))] {
				found.add(ref, "spec.servedBy[%d]: these manifests have no OAuthClient %s/%s, and without it no pod serves this resource as that client",
					n, ref.Namespace, name)
			}
			if other, ok := sharesPath(view.AssignedTo(ref.Namespace, string(name)), ref); ok && !namespaces[ref.Namespace].namesResource(view, resource) {
				found.add(ref, "spec.servedBy[%d]: %s also serves %s, which differs only by host or port: "+
					"give each its own listener, and name the resource there, as with the annotation %s or the proxy's --resource",
					n, name, qualified(other), names.ResourceAnnotation)
			}
		}
	}
}

// namesResource reports whether some workloads serve a resource, and each of them tells its proxy which one to verify for.
func (n Namespace) namesResource(view *catalog.View, o *v1alpha1.ProtectedResource) bool {
	served := false
	for _, client := range o.Spec.ServedBy {
		for _, i := range n.instancesOf(view, o.Namespace, string(client)) {
			byFlag := slices.ContainsFunc(ProxiesOf(i.pods.Spec), func(p Proxy) bool { return p.Flag("resource") != "" })
			if !byFlag && i.pods.Meta.Annotations[names.ResourceAnnotation] == "" {
				return false
			}
			served = true
		}
	}
	return served
}

// sharesPath returns another of a client's resources that is called at the same path as ref. A verifier goes by the path.
func sharesPath(served []resolve.Declaration, ref resolve.Ref) (resolve.Ref, bool) {
	own := slices.IndexFunc(served, func(d resolve.Declaration) bool { return d.Ref == ref })
	if own < 0 {
		return resolve.Ref{}, false
	}
	isOwnPath := func(l uri.Location) bool {
		return slices.ContainsFunc(served[own].Locations, func(mine uri.Location) bool { return mine.Path == l.Path })
	}
	for _, other := range served {
		if other.Ref != ref && slices.ContainsFunc(other.Locations, isOwnPath) {
			return other.Ref, true
		}
	}
	return resolve.Ref{}, false
}
