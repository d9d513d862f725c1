package issuer

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// maxIdentity bounds the work of describing a pod, which the watch of its whole node waits for. An agent reads no larger answer.
const maxIdentity = 256 << 10

// Causes of a refusal to describe a pod. It is final, or a tenant could hide a revocation behind a mass of clients.
var (
	ErrTooManyClients   = fmt.Errorf("the limit is %d OAuthClients that select one pod", names.MaxClients)
	ErrIdentityTooLarge = fmt.Errorf("the pod's OAuthClients and the resources that they serve take more than the limit of %d KiB", maxIdentity>>10)
)

func (i *Issuer) identity(r *http.Request, _ struct{}) (issuerapi.Identity, error) {
	c, err := i.authenticate(r)
	if err != nil {
		return issuerapi.Identity{}, err
	}
	return i.describe(r.Context(), c)
}

// describe gives the same answer on every replica, since agents compare its digest across them.
func (i *Issuer) describe(ctx context.Context, c caller) (issuerapi.Identity, error) {
	pod := c.pod
	identity := issuerapi.Identity{
		Pod:     issuerapi.Pod{Namespace: pod.Namespace, Name: pod.Name, UID: pod.UID, ServiceAccount: pod.ServiceAccount},
		Clients: []issuerapi.Client{},
	}
	selecting, size := c.view.Selecting(pod, c.labels), 0
	if len(selecting) > names.MaxClients {
		return issuerapi.Identity{}, oauth.Errorf(oauth.InvalidRequest, "%w", ErrTooManyClients)
	}
	for _, s := range selecting {
		described := issuerapi.Client{Name: s.Name, Refusal: c.refusal(s), OwnKeys: s.OwnKeys, Serving: describeServing(c.view, pod.Namespace, s)}
		if client := s.Client; client != nil {
			described.Epoch, described.ClientID = client.UID, client.ID
			described.Subject = pod.Subject(client.Workload.Descriptor.TrustDomain)
			described.Server, described.ServerKeys = describeServer(client.Server), c.view.Published(client.Server.Ref).IDs()
			described.Clusters = describeClusters(client.Server)
			described.Audiences = client.OwnAudiences()
			described.AuthMethod = client.Document.AuthMethod
			if client.Allows(oauth.GrantAuthorizationCode) { // The document for an external server has one regardless.
				described.RedirectURIs = client.Document.RedirectURIs
			}
			described.Managed = client.AgentAuthenticates()
			if attester := client.Workload.Attester; attester != nil {
				described.Attested = true
				described.Epoch += " " + attester.Tag // Tokens end with the trust in their attester.
			}
		}
		if described.Serving != nil {
			described.Serving.SessionKey = i.sessionKey(ctx, c.view, pod.Namespace)
		}
		if identity.Subject == "" {
			identity.Subject = described.Subject
		}
		encoded, err := json.Marshal(described)
		if err != nil {
			return issuerapi.Identity{}, err
		}
		if size += len(encoded); size > maxIdentity {
			return issuerapi.Identity{}, oauth.Errorf(oauth.InvalidRequest, "%w", ErrIdentityTooLarge)
		}
		identity.Clients = append(identity.Clients, described)
	}
	if issuer := c.view.Issuer(v1alpha1.DefaultName); identity.Subject == "" && issuer != nil && issuer.Managed() {
		identity.Subject = pod.Subject(issuer.Descriptor.TrustDomain)
	}
	issuerapi.MarkRouted(identity.Clients)
	encoded, err := json.Marshal(identity)
	sum := sha256.Sum256(encoded)
	identity.Digest = base64.RawURLEncoding.EncodeToString(sum[:16])
	return identity, err
}

func describeServer(s *resolve.Server) issuerapi.Server {
	described := issuerapi.Server{Issuer: s.Issuer, DialURL: s.DialURL, MTLSDialURL: s.MTLSDialURL, Challenges: s.RequireChallenge}
	if s.External != nil {
		described.External = &issuerapi.External{CABundle: s.External.CABundle}
		if s.ResourceParameter != v1alpha1.ResourceParameterNone {
			described.External.ResourceParameter = string(s.ResourceParameter)
		}
	}
	return described
}

func describeClusters(s *resolve.Server) []issuerapi.Cluster {
	var clusters []issuerapi.Cluster
	for _, remote := range s.RemoteClusters {
		described := issuerapi.Cluster{Issuer: remote.Issuer, CABundle: remote.CABundle}
		for _, prefix := range remote.Prefixes {
			described.Prefixes = append(described.Prefixes, prefix.String())
		}
		clusters = append(clusters, described)
	}
	return clusters
}

func (i *Issuer) resources(r *http.Request, request issuerapi.ResourcesRequest) (issuerapi.Resources, error) {
	if request.Client == "" {
		return i.closedResources(r, request.Origin)
	}
	c, client, err := i.clientFor(r, request.Client)
	if err != nil {
		return issuerapi.Resources{}, err
	}
	origin, err := uri.Parse(request.Origin)
	if err != nil {
		return issuerapi.Resources{}, oauth.Errorf(oauth.InvalidRequest, "origin: %w", err)
	}
	open := []issuerapi.Route{}
	var closed []issuerapi.Route
	routes := c.view.Routes(client.Server.Ref.Name, origin, c.pod.Namespace)
	audited := c.view.Audited(client.Server.Ref.Name, origin, c.pod.Namespace)
	for _, path := range slices.Sorted(maps.Keys(routes)) {
		if resource := routes[path]; resource != nil && resource.VisibleTo(client) {
			open = append(open, issuerapi.Route{
				Path:           cmp.Or(path, "/"),
				Resource:       resource.ID,
				Audit:          resource.Audit,
				Own:            issuerapi.Offer{Scopes: resource.UnconditionalScopes(client).String()},
				Delegated:      delegatedOffer(c.view, resource, client),
				Attested:       len(resource.Attesters) > 0,
				ServedBy:       serversFor(c.view, resource, origin, c.pod.Namespace),
				RevokedServers: revokedServers(c.view, resource),
			})
		} else {
			route := issuerapi.ClosedRoute(origin.Origin(), path, resource == nil)
			route.Audit = audited[path]
			closed = append(closed, route)
		}
	}
	// The closed ones come last, where they displace no open root for an older node agent, and in an order that says
	// nothing of their paths.
	slices.SortFunc(closed, func(a, b issuerapi.Route) int { return cmp.Compare(a.PathDigest, b.PathDigest) })
	return issuerapi.Resources{Routes: append(open, closed...), Version: c.view.RoutesVersion()}, nil
}

// delegatedOffer returns all the scopes that a resource's rules have for a client, with a digest of those rules and of
// the edges that lead there from the resources which the client serves.
func delegatedOffer(view *catalog.View, resource *resolve.Resource, client *resolve.Client) issuerapi.Offer {
	var scopes oauth.Scopes
	terms := sha256.New()
	for _, opening := range resource.Openings(client) {
		scopes = scopes.Union(opening.Scopes)
		fmt.Fprintln(terms, opening.Role, opening.Scopes, opening.When, opening.Subjects)
	}
	for _, served := range view.ServedBy(client) {
		fmt.Fprint(terms, served.DescribeEdge(resource))
	}
	return issuerapi.Offer{Scopes: scopes.String(), Version: base64.RawURLEncoding.EncodeToString(terms.Sum(nil)[:9])}
}

// serversFor returns the clients whose pods' certificates a caller in the namespace from accepts for a resource at an
// origin. There are none where an https URL may mean a host outside the cluster: the caller then needs a certificate for
// that very name, or a namespace called dev would get the requests for example.dev.
func serversFor(view *catalog.View, resource *resolve.Resource, origin uri.Location, from string) []string {
	if origin.Scheme == "https" && resource.Ref.Namespace != from && view.MayBeOutside(origin, from) {
		return nil
	}
	return resource.ServingClients()
}
