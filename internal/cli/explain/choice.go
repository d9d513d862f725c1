package explain

import (
	"cmp"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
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
	var servers []string
	byServer := map[string][]resolve.Selection{}
	for _, s := range all {
		server := serverName(copyOf[*v1alpha1.OAuthClient](x.explainer, x.clientRef(s.Name)).Spec.AuthorizationServer)
		if byServer[server] == nil {
			servers = append(servers, server)
		}
		byServer[server] = append(byServer[server], s)
	}
	var owners []resolve.Selection
	for _, server := range x.serversWithResource(servers) {
		owners = append(owners, byServer[server]...)
	}
	if owners != nil {
		return owners
	}
	// The later steps say why the resource is not found. Lanyard's own server is the likeliest to be meant.
	for _, server := range slices.Concat([]string{v1alpha1.DefaultName}, servers) {
		if len(byServer[server]) == 1 {
			return byServer[server]
		}
	}
	return all
}

// serversWithResource returns those of the servers that have the request's resource. At a URL, the longest path decides.
func (x pod) serversWithResource(servers []string) []string {
	target, err := uri.Parse(x.Resource)
	if err != nil {
		ref := x.resourceRef(x.id.Namespace)
		if x.Objects[ref] == nil {
			return nil
		}
		return []string{serverName(copyOf[*v1alpha1.ProtectedResource](x.explainer, ref).Spec.AuthorizationServer)}
	}
	for _, at := range []uri.Location{target, target.WithHTTPS()} {
		byLength := map[int][]string{}
		longest := -1
		for _, server := range servers {
			for path := range x.Catalog.View().Routes(server, at, x.id.Namespace) {
				if uri.PathWithin(at.Path, cmp.Or(path, "/")) {
					byLength[len(path)] = append(byLength[len(path)], server)
					longest = max(longest, len(path))
				}
			}
		}
		if longest >= 0 {
			return byLength[longest]
		}
	}
	return nil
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
