package explain

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// candidates returns the clients that the pod may call as. Where it names none of several, those are the ones at the
// resource's server, as for the node agent.
func (x pod) candidates() []resolve.Selection {
	all := x.Catalog.View().Selecting(x.id, x.template.Meta.Labels)
	if x.wanted != "" {
		return slices.DeleteFunc(all, func(s resolve.Selection) bool { return s.Name != x.wanted })
	}
	if len(all) < 2 || x.Resource == "" {
		return all
	}
	if owners := x.atServerOfResource(all); len(owners) > 0 {
		// The node agent is not told the server of an invalid client, so that is no rival to a valid one.
		if valid := slices.DeleteFunc(slices.Clone(owners), func(s resolve.Selection) bool { return s.Client == nil }); len(valid) > 0 {
			return valid
		}
		return owners
	}
	// The later steps say why the resource is not found. Lanyard's own server is the likeliest to be meant.
	alone := issuerapi.AloneAtServer(all, x.serverOf)
	if len(alone) == 0 {
		return all
	}
	at := max(0, slices.IndexFunc(alone, func(s resolve.Selection) bool { return x.serverOf(s) == v1alpha1.DefaultName }))
	return alone[at : at+1]
}

// atServerOfResource returns those of the clients whose server has the request's resource. At a URL, the longest path decides.
func (x pod) atServerOfResource(clients []resolve.Selection) []resolve.Selection {
	target, err := uri.Parse(x.Resource)
	if err != nil {
		ref := x.resourceRef(x.id.Namespace)
		if x.Objects[ref] == nil {
			return nil
		}
		server := serverName(copyOf[*v1alpha1.ProtectedResource](x.explainer, ref).Spec.AuthorizationServer)
		return slices.DeleteFunc(slices.Clone(clients), func(s resolve.Selection) bool { return x.serverOf(s) != server })
	}
	for _, at := range []uri.Location{target, target.WithHTTPS()} {
		owners, _ := uri.LongestMatch(at.Path, clients, func(s resolve.Selection) []string {
			return slices.Collect(maps.Keys(x.Catalog.View().Routes(x.serverOf(s), at, x.id.Namespace)))
		})
		if owners != nil {
			return owners
		}
	}
	return nil
}

func (x pod) serverOf(s resolve.Selection) string {
	return serverName(copyOf[*v1alpha1.OAuthClient](x.explainer, x.clientRef(s.Name)).Spec.AuthorizationServer)
}

// resourceRef reads the request's resource as <namespace>/<name>, or as a name in the caller's namespace.
func (x explainer) resourceRef(callers string) resolve.Ref {
	namespace, name, qualified := strings.Cut(x.Resource, "/")
	if !qualified {
		namespace = callers
		name = x.Resource
	}
	return resolve.Ref{Kind: v1alpha1.KindProtectedResource, Namespace: namespace, Name: name}
}

func serverName(name v1alpha1.ObjectName) string { return cmp.Or(string(name), v1alpha1.DefaultName) }
