package resolve

import (
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// maxExternalCA is small because the bundle goes to the agents with each pod's identity.
const maxExternalCA = 32 << 10

// resolveExternal returns a problem that leaves nothing of the server, and adds lesser ones to f.
func (s *Server) resolveExternal(o *v1alpha1.ExternalServer, f *faults) *Problem {
	if len(o.CABundle) > maxExternalCA {
		return problem(v1alpha1.ReasonInvalidSpec, "spec.external.caBundle: it is larger than the limit of %d KiB; keep only the authorities of this server", maxExternalCA>>10)
	}
	policy, p := fetchPolicy("spec.external", o.CABundle, fetch.Anywhere)
	s.External, s.ResourceParameter, s.clientIDs = &policy, o.ResourceParameter, resolveClientIDs(o, f)
	return p
}

func (s *Server) defaultAuthMethod() oauth.AuthMethod {
	if s.External != nil {
		return oauth.AuthPrivateKeyJWT
	}
	return oauth.AuthInstanceAssertion
}

// adaptToExternal gives a resolved client the ID by which its server knows it.
func (c *Catalog) adaptToExternal(client *Client, o *v1alpha1.OAuthClient) *Problem {
	server := client.Server
	if server.External == nil {
		return nil
	}
	id, ok := server.clientIDs.of(o.Namespace, o.Name)
	switch {
	case !ok:
		return problem(v1alpha1.ReasonNotAllowed,
			"spec.authorizationServer: the clientIDTemplate of %s cannot be used; its status tells an administrator why", server.Ref)
	case id == "" || id == client.ID:
		addInertResponse(&client.Document)
		return nil
	case strings.HasPrefix(strings.ToLower(id), strings.ToLower(c.settings.IdentityURL+ClientsPath)):
		return taken(id, "is the URL of another client's document", server)
	case server.clientIDs.givesAway(id, o.Namespace, o.Name):
		return taken(id, "is set aside for another client", server)
	case len(client.Attesters) > 0 && c.knownElsewhere(id, client):
		return taken(id, "can be another client's at another server, where an attestation for it would be good too", server)
	}
	client.ID, client.Document.ClientID, client.fixedID = id, id, true
	return nil
}

// addInertResponse is for the servers, such as oidc-provider, that refuse a fetched document unless it has a response
// type and a redirect URI. The type none issues nothing, and the URI leads back to the document.
func addInertResponse(d *clientmeta.Document) {
	if len(d.ResponseTypes) == 0 {
		d.ResponseTypes, d.RedirectURIs = []string{"none"}, []string{d.ClientID}
	}
}

// taken does not name the rival, which may be another tenant's.
func taken(id, why string, server *Server) *Problem {
	return problem(v1alpha1.ReasonConflict,
		"its client ID, %s, %s; rename this OAuthClient, or have an administrator change the clientIDs or clientIDTemplate of %s", id, why, server.Ref)
}

// knownElsewhere reports whether another server can take id for another client's. That matters for an attestation,
// which names no server. Of two external servers the older keeps its IDs, so that a new one stops no client.
func (c *Catalog) knownElsewhere(id string, client *Client) bool {
	own := c.servers[client.Server.Ref.Name]
	for _, e := range c.servers {
		if s := e.value; s != nil && older(e.source, own.source) && s.clientIDs.givesAway(id, client.Namespace, client.Name) {
			return true
		}
	}
	return false
}

// unenforced is the warning for a namespace's revocations, if they concern clients of an external server.
func (c *Catalog) unenforced(ns *namespace) *Problem {
	var servers []string
	for _, client := range sortedValues(ns.clients) {
		if client.Server.External != nil {
			servers = append(servers, client.Server.Ref.Name)
		}
	}
	if ns.name == c.settings.Namespace {
		servers = c.externalServers()
	}
	if len(servers) == 0 {
		return nil
	}
	return problem(v1alpha1.ReasonNotEnforced,
		"AuthorizationServer %s is external, and does not enforce this: the agent stops signing for a revoked pod, but any other token of that server has to be revoked there",
		slices.Min(servers))
}

func (c *Catalog) externalServers() []string {
	var found []string
	for name, e := range c.servers {
		if e.source.Spec.External != nil {
			found = append(found, name)
		}
	}
	return found
}

// warnedBy returns the revocations whose warning may have changed with an object.
func (c *Catalog) warnedBy(ref Ref, ns *namespace) []Ref {
	if ref.Kind != v1alpha1.KindOAuthClient || len(c.externalServers()) == 0 {
		return nil
	}
	var refs []Ref
	for name := range ns.revocations {
		refs = append(refs, Ref{Kind: v1alpha1.KindInstanceRevocation, Namespace: ns.name, Name: name})
	}
	return refs
}
