package check

import (
	"fmt"
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// warnings holds messages by the object that needs the change.
type warnings map[resolve.Ref][]string

func (w warnings) add(ref resolve.Ref, format string, args ...any) {
	if message := fmt.Sprintf(format, args...); !slices.Contains(w[ref], message) {
		w[ref] = append(w[ref], message)
	}
}

// policyWarnings finds where manifests describe a call or a delegation that would be refused. A message about a
// delegation says what to add, and an author who means the refusal can say so without allowing more.
func policyWarnings(view *catalog.View, objects []manifest.Object, namespaces map[string]Namespace, selected selections) warnings {
	found := warnings{}
	warnOfServedBy(found, view, objects, namespaces)
	warnOfServices(found, view, namespaces, selected)
	warnOfUnreachable(found, view, objects, namespaces)
	warnOfUnknownClients(found, objects)
	warnOfRevokedSubjects(found, objects)
	warnOfRevokedWorkloads(found, objects, namespaces)
	for _, o := range objects {
		declared, ok := o.Value.(*v1alpha1.AuthorizationServer)
		if !ok {
			continue
		}
		server := view.Server(declared.Name)
		if server == nil || server.External != nil {
			continue
		}
		warnOfAccessTokens(found, server.Ref, declared.Spec.TrustedIssuers)
		p := readPolicy(view, server, declared.Spec.TrustedIssuers, objects)
		for _, r := range p.resources {
			p.warnOfMissingServer(found, r)
			p.warnOfUnmappedEdges(found, r)
			p.warnOfBypassingClients(found, r)
			p.warnOfEndingRenewal(found, r)
		}
		starts := p.indexStarts()
		for _, client := range p.clients {
			p.warnOfWorkloadSubject(found, client, starts.of(client))
		}
	}
	return found
}

// serverPolicy is what the manifests say of one server's Ready resources and their clients.
type serverPolicy struct {
	server  *resolve.Server
	issuers []v1alpha1.TrustedIssuer
	// resources and clients are in the order of the manifests.
	resources []*resolve.Resource
	clients   []*resolve.Client
	// withPeople are the clients that get people's tokens.
	withPeople []*resolve.Client

	specs    map[resolve.Ref]*v1alpha1.ProtectedResourceSpec
	byName   map[resolve.Ref]*resolve.Client
	outgoing map[resolve.Ref][]resolve.Edge
	incoming map[resolve.Ref][]resolve.Edge
	// refused holds the subjects that a warning has named for a hop.
	refused map[hop][]*resolve.Client
}

func readPolicy(view *catalog.View, server *resolve.Server, issuers []v1alpha1.TrustedIssuer, objects []manifest.Object) *serverPolicy {
	p := &serverPolicy{
		server:   server,
		issuers:  issuers,
		specs:    map[resolve.Ref]*v1alpha1.ProtectedResourceSpec{},
		byName:   map[resolve.Ref]*resolve.Client{},
		outgoing: map[resolve.Ref][]resolve.Edge{},
		incoming: map[resolve.Ref][]resolve.Edge{},
		refused:  map[hop][]*resolve.Client{},
	}
	for _, o := range objects {
		switch declared := o.Value.(type) {
		case *v1alpha1.OAuthClient:
			p.addClient(view, clientRef(declared.Namespace, declared.Name))
		case *v1alpha1.ProtectedResource:
			if r := view.Resource(server.Ref.Name, declared.Namespace+"/"+declared.Name, ""); r != nil {
				p.addResource(view, r, &declared.Spec)
			}
		}
	}
	return p
}

func (p *serverPolicy) addResource(view *catalog.View, r *resolve.Resource, spec *v1alpha1.ProtectedResourceSpec) {
	p.resources = append(p.resources, r)
	p.specs[r.Ref] = spec
	p.outgoing[r.Ref] = view.Edges(r)
	for _, edge := range p.outgoing[r.Ref] {
		p.incoming[edge.To.Ref] = append(p.incoming[edge.To.Ref], edge)
	}
	for _, name := range spec.ServedBy {
		p.addClient(view, clientRef(r.Ref.Namespace, string(name)))
	}
	for _, rule := range spec.Access {
		for _, ref := range namedClients(r, rule) {
			p.addClient(view, ref)
		}
	}
}

// addClient adds a client of the server. One that is only named here, as another team's often is, gets a stand-in.
func (p *serverPolicy) addClient(view *catalog.View, ref resolve.Ref) {
	if p.byName[ref] != nil {
		return
	}
	client := view.Client(ref.Namespace, ref.Name)
	if client == nil {
		client = &resolve.Client{
			ID:        view.Settings().ClientID(ref.Namespace, ref.Name),
			Namespace: ref.Namespace,
			Name:      ref.Name,
			Server:    p.server,
			Issuers:   make([]resolve.TrustedInstanceIssuer, 1), // It has instances, as most clients do.
		}
	}
	if client.Server.Ref == p.server.Ref {
		p.byName[ref] = client
		p.clients = append(p.clients, client)
		if p.getsPeoplesTokens(client) {
			p.withPeople = append(p.withPeople, client)
		}
	}
}

// servers returns the clients in a resource's servedBy.
func (p *serverPolicy) servers(r *resolve.Resource) []*resolve.Client {
	var servers []*resolve.Client
	for _, name := range p.specs[r.Ref].ServedBy {
		if client := p.byName[clientRef(r.Ref.Namespace, string(name))]; client != nil {
			servers = append(servers, client)
		}
	}
	return servers
}

// namedClients returns the clients that a rule of the resource lists by name.
func namedClients(r *resolve.Resource, rule v1alpha1.AccessRule) []resolve.Ref {
	var refs []resolve.Ref
	for _, match := range rule.Clients {
		if match.Name == "" {
			continue
		}
		ref := clientRef(string(match.Namespace), string(match.Name))
		if ref.Namespace == "" {
			ref.Namespace = r.Ref.Namespace
		}
		refs = append(refs, ref)
	}
	return refs
}

// delegateOpenings returns what the rules of a resource offer a client as a Delegate.
func delegateOpenings(r *resolve.Resource, client *resolve.Client) []policy.Opening {
	return slices.DeleteFunc(r.Openings(client), func(o policy.Opening) bool { return o.Role != v1alpha1.RoleDelegate })
}

func clientRef(namespace, name string) resolve.Ref {
	return resolve.Ref{Kind: v1alpha1.KindOAuthClient, Namespace: namespace, Name: name}
}

// qualified returns <namespace>/<name>.
func qualified(ref resolve.Ref) string { return ref.Namespace + "/" + ref.Name }
