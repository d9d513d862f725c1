package explain

import (
	"fmt"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// checkDownstream judges the way from the resource that the subject token is for to the one that is asked for. It
// returns the scopes that the token leads to.
func (x call) checkDownstream() (oauth.Scopes, bool) {
	x.begin("downstream")
	if x.client.Server.External != nil {
		return x.resource.Scopes, true
	}
	reached := x.resource.Scopes
	if x.subject.from != "" {
		var ok bool
		if reached, ok = x.checkHop(); !ok {
			return nil, false
		}
	}
	if x.subject.limit == nil {
		return reached, true
	}
	limited := reached.Intersect(*x.subject.limit)
	if len(x.scopes.Intersect(reached).Without(limited)) > 0 || (len(limited) == 0 && len(reached) > 0) {
		return nil, x.fail("IssuerScopes", &Fix{Advice: "Have that issuer grant the scope, or add it to the issuer's scopeMapping."},
			"the trusted issuer's token allows only the scopes [%s], which limit every hop", *x.subject.limit)
	}
	return limited, true
}

// checkHop returns the scopes that one of this server's tokens leads to.
func (x call) checkHop() (oauth.Scopes, bool) {
	from, held := x.findFrom()
	if from == nil {
		return nil, false
	}
	if from.Ref != x.resource.Ref {
		return x.checkEdge(from, held)
	}
	if lacking := x.scopes.Intersect(from.Scopes).Without(held); len(lacking) > 0 {
		return nil, x.fail("BeyondToken", &Fix{Advice: "Get a subject token with that scope."}, "the subject token has [%s], and not %s", held, lacking)
	}
	return held, x.pass("the subject token is for this resource, with the scopes [%s]", held)
}

// findFrom returns the resource that the subject token is for, with the token's scopes. If there is none, it records why.
func (x asker) findFrom() (*resolve.Resource, oauth.Scopes) {
	name := x.subject.from
	if !strings.Contains(name, "/") {
		name = x.client.Namespace + "/" + name
	}
	from := x.Catalog.View().Resource(x.client.Server.Ref.Name, name, x.client.Namespace)
	if from == nil {
		if !x.Sees(v1alpha1.KindProtectedResource, "") {
			x.undecided("no Ready ProtectedResource that you may read is %s", x.subject.from)
			return nil, nil
		}
		x.fail("NoResource", &Fix{Advice: "Check --from."}, "no Ready ProtectedResource is %s", x.subject.from)
		return nil, nil
	}
	if unknown := x.FromScopes.Without(from.Scopes); len(unknown) > 0 {
		x.err = fmt.Errorf("--from-scope: %s has no scope %s, only [%s]", from.Ref, unknown, from.Scopes)
		return nil, nil
	}
	if x.subject.held != nil {
		return from, from.Scopes.Intersect(*x.subject.held)
	}
	return from, from.Scopes
}

// checkEdge judges one hop, by a token with the held scopes. It returns the scopes that the edge gives.
func (x call) checkEdge(from *resolve.Resource, held oauth.Scopes) (oauth.Scopes, bool) {
	o := copyOf[*v1alpha1.ProtectedResource](x.explainer, from.Ref)
	if !from.ServedBy(x.client) {
		fix := &Fix{Advice: "Have the pod that made its subject token ask for this resource too."}
		if from.Ref.Namespace == x.client.Namespace {
			o.Spec.ServedBy = append(o.Spec.ServedBy, v1alpha1.ObjectName(x.client.Name))
			fix = x.applyFix("If the pod is that API, this says so, and lets it read and exchange all that API's tokens", o)
		}
		return nil, x.fail("NotServedBy", fix, "only a client in the servedBy of %s may take its tokens downstream", from.Ref)
	}
	name := x.resource.Ref.Namespace + "/" + x.resource.Ref.Name
	at := slices.IndexFunc(o.Spec.Downstream, func(d v1alpha1.Downstream) bool {
		return d.Resource == name || from.Ref.Namespace+"/"+d.Resource == name
	})
	if at < 0 {
		return nil, x.fail("NotDownstream", x.proposeEdge(o, name, held), "%s is not in the downstream of %s", name, from.Ref)
	}
	edges := x.Catalog.View().Edges(from)
	counted := slices.IndexFunc(edges, func(e resolve.Edge) bool { return e.To.Ref == x.resource.Ref })
	if counted < 0 {
		return x.resource.Scopes, true // The resource has no rule for this namespace, which the next step reports.
	}
	given, ok := edges[counted].Scopes(held)
	lacking := x.scopes.Intersect(x.resource.Scopes).Without(given)
	if !ok || len(lacking) > 0 || (len(given) == 0 && len(x.resource.Scopes) > 0) {
		advice := fmt.Sprintf("Get a subject token with more scopes, or have the owner of %s say what these give in spec.downstream[%d].byScope.", from.Ref, at)
		return nil, x.fail("EdgeScopes", &Fix{Advice: advice}, "the edge from %s gives a token with [%s] only the scopes [%s]", from.Ref, held, given)
	}
	return given, x.pass("the edge from %s gives a token with [%s] the scopes [%s]", from.Ref, held, given)
}

// proposeEdge adds an edge that gives the scopes asked for to each of those held. If none are asked for, the edge
// is for tokens that have every scope.
func (x call) proposeEdge(o *v1alpha1.ProtectedResource, name string, held oauth.Scopes) *Fix {
	edge := v1alpha1.Downstream{Resource: name}
	advice := "If the API's owner agrees, the last edge here allows it"
	switch {
	case len(x.scopes) == 0:
		advice += ", for a token with every scope unless you give --scope"
	case len(held) == 0:
		edge.Scopes = scopeList(x.scopes)
	default:
		edge.ByScope = map[string]v1alpha1.ScopeList{}
		for _, scope := range held {
			edge.ByScope[scope] = scopeList(x.scopes)
		}
		advice += ", for a token with any one of those scopes"
	}
	o.Spec.Downstream = append(o.Spec.Downstream, edge)
	return x.applyFix(advice, o)
}
