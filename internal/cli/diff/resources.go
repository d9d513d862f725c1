package diff

import (
	"cmp"
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const (
	anybody    = "anybody with no token"
	itsCallers = "every caller"
	unproxied  = "a caller with no proxy"
	// unknownScopes stands for the scopes of a resource that was not read.
	unknownScopes = "(all scopes)"
)

// resourceChanges compares what a resource allows apart from its rules and routes. other is nil if it is gone.
func (c comparison) resourceChanges(t, other *target) []Change {
	if t.resource == nil {
		return nil
	}
	changes := slices.Concat(c.edgeChanges(t, other), c.inheritedChanges(t, other))
	add := func(kind Kind, who, what, doubt string) {
		changes = append(changes, Change{Kind: kind, Who: who, What: what, Uncertain: doubt})
	}
	if t.resource.Audit && (other == nil || !other.resource.Audit) {
		add(KindMode, anybody, "every call, which Audit mode lets pass", "")
	}
	if t.external() && (other == nil || !other.external()) {
		add(KindResource, "the clients of "+t.server.Ref.String(), "tokens", "that server is external, and decides by rules of its own")
	}
	if other == nil {
		for _, route := range t.resource.Routes.Routes() {
			if route.Public && !t.resource.Audit {
				add(KindRoute, anybody, "calls to "+route.String(), "")
			}
		}
		return changes
	}
	if t.cluster() != other.cluster() {
		what := "this cluster's tokens"
		if t.cluster() != "" {
			what = "the tokens of the cluster of " + t.cluster()
		}
		add(KindResource, itsCallers, what, "")
	}
	for _, location := range t.resource.Locations {
		switch secure := location.WithHTTPS(); {
		case slices.Contains(other.resource.Locations, location):
		case location.Scheme == "http" && slices.ContainsFunc(other.resource.Locations, secure.Within):
			add(KindResource, unproxied, "calls at "+location.String(), "a proxy needs no such URL, since it calls "+secure.String())
		default:
			add(KindResource, itsCallers, "calls at "+location.String(), "")
		}
	}
	for _, name := range t.spec.ServedBy {
		if !slices.Contains(other.spec.ServedBy, name) {
			add(KindResource, t.resource.Ref.Namespace+"/"+string(name), "the right to verify and exchange its tokens", "")
		}
	}
	if t.resource.AllowBearer && !other.resource.AllowBearer {
		add(KindResource, itsCallers, "calls with a bearer token", "")
	}
	dropped := func(a v1alpha1.AttesterRef) bool { return !slices.Contains(other.spec.Attesters, a) }
	if len(other.spec.Attesters) > 0 && (len(t.spec.Attesters) == 0 || slices.ContainsFunc(t.spec.Attesters, dropped)) {
		add(KindResource, itsCallers, "calls with no attestation, or another attester's", "its callers may all have the right one")
	}
	return changes
}

// edgeChanges compares what the edges of a resource give a token with no scope, with each one alone, and with all.
func (c comparison) edgeChanges(t, other *target) []Change {
	if len(t.spec.Downstream) == 0 {
		return nil
	}
	named := oauth.Scopes{unknownScopes}
	for _, d := range t.spec.Downstream {
		named = named.Union(scopesIn(d))
	}
	kept := map[resolve.Ref]resolve.Edge{}
	for _, edge := range c.edges(c.to, other, named) {
		kept[edge.To.Ref] = edge
	}
	var changes []Change
	for _, edge := range c.edges(c.from, t, named) {
		var reported oauth.Scopes
		compare := func(who string, held oauth.Scopes) oauth.Scopes {
			lacking := gives(edge, held).Without(reported)
			if there, ok := kept[edge.To.Ref]; ok {
				lacking = lacking.Without(gives(there, held))
			}
			if scopes := lacking.Without(oauth.Scopes{""}); len(lacking) > 0 {
				what := cmp.Or(scopes.String(), "tokens") + " downstream at " + qualified(edge.To.Ref)
				changes = append(changes, Change{Kind: KindDownstream, Who: who, What: what, Scopes: scopes.Without(oauth.Scopes{unknownScopes})})
			}
			return lacking
		}
		reported = compare("any token", nil)
		var bySingle oauth.Scopes
		for _, scope := range t.resource.Scopes {
			bySingle = bySingle.Union(compare("a token with "+scope, oauth.Scopes{scope}))
		}
		reported = reported.Union(bySingle)
		compare("a token with "+t.resource.Scopes.String(), t.resource.Scopes)
	}
	return changes
}

// gives returns the scopes that an edge gives a token, and "" for having any token there.
func gives(edge resolve.Edge, held oauth.Scopes) oauth.Scopes {
	scopes, ok := edge.Scopes(held)
	if !ok {
		return nil
	}
	return scopes.Union(oauth.Scopes{""})
}

func scopesIn(d v1alpha1.Downstream) oauth.Scopes {
	scopes := oauth.NewScopes(d.Scopes...)
	for _, given := range d.ByScope {
		scopes = scopes.Union(oauth.NewScopes(given...))
	}
	return scopes
}

// edges returns those of a target, which may be nil. A resource that may exist but was not read, as another team's
// is not, is taken to have the named scopes and to admit the edge.
func (c comparison) edges(s *side, t *target, named oauth.Scopes) []resolve.Edge {
	if t == nil || t.external() || len(t.spec.ServedBy) == 0 { // Nobody may take its tokens downstream.
		return nil
	}
	return resolve.Edges(t.resource, func(server, namespace, name string) *resolve.Resource {
		ref := resolve.Ref{Kind: v1alpha1.KindProtectedResource, Namespace: namespace, Name: name}
		if c.from.Objects[ref] != nil || c.to.Objects[ref] != nil || (s.Live && s.Sees(ref.Kind, namespace)) {
			return s.Catalog.View().Resource(server, qualified(ref), "")
		}
		admits := []policy.Rule{{Clients: policy.ClientMatches{{Namespace: t.resource.Ref.Namespace}}}}
		return &resolve.Resource{Ref: ref, Scopes: named, Access: policy.NewAccess(namespace, named, admits)}
	})
}
