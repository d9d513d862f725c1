package explain

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/routing"
)

// checkRoute judges the call by the resource's routes. It returns the scopes that the token must have.
func (x asker) checkRoute(resource *resolve.Resource) (oauth.Scopes, bool) {
	x.begin("route")
	if resource.Routes == nil || resource.RemoteIssuer != "" { // Another cluster goes by the routes that it has itself.
		return x.Scopes, true
	}
	target, isCall := x.target(resource)
	if !isCall {
		x.note("%s has routes. To judge a call by them, give its URL as --resource, with --method or --tool.", resource.Ref)
		return x.Scopes, true
	}
	method := cmp.Or(x.Method, http.MethodGet)
	var body mcp.Body
	if x.Tool != "" {
		method = cmp.Or(x.Method, http.MethodPost)
		body = mcp.Body{Calls: []mcp.ToolCall{{Tool: x.Tool}}, OnlyCalls: true}
	}
	request, err := routing.NewRequest(method, target, nil)
	if err != nil {
		x.err = errors.Join(x.err, fmt.Errorf("--resource: %w", err))
		return nil, false
	}
	need := resource.Routes.Match(request, body)
	switch lacking := need.Scopes.Without(x.Scopes); {
	case need.Unrouted:
		return nil, x.fail("NoRoute", x.proposeRoute(resource, method, target, request), "no route of %s covers %s %s", resource.Ref, method, target)
	case need.Public:
		return x.Scopes, x.pass("the route %q is public, so the call itself needs no token", need.Route)
	case need.Person && !x.policyCaller().Subject.Profiles.Has(profile.User):
		return nil, x.fail("NeedsPerson", &Fix{Advice: "Have it act for a person, and name one here with --for."}, "the route %q is only for calls for a person", need.Route)
	case len(x.Scopes) > 0 && len(lacking) > 0:
		return nil, x.fail("RouteScopes", &Fix{Advice: "Have it ask for " + lacking.String() + " too."}, "the route %q needs [%s], and the token would lack %s", need.Route, need.Scopes, lacking)
	case need.Approval != routing.ApproveNothing && x.subject.cluster != nil:
		return nil, x.fail("NoSignIn", &Fix{Advice: "Make the call from this cluster, or give the route another guard."},
			"the route %q needs approval, and a person of the cluster %s cannot sign in here", need.Route, x.subject.cluster.Name)
	case need.Approval != routing.ApproveNothing && x.cannotApprove():
		return nil, x.fail("NoSignIn", &Fix{Advice: signInAdvice}, "the route %q needs approval, and %s cannot sign in at %s", need.Route, x.subject.ID, x.client.Server.Ref)
	case need.Approval != routing.ApproveNothing:
		x.note("The route %q refuses each call until the person has approved it.", need.Route)
	}
	return x.Scopes.Union(need.Scopes), x.pass("the route %q needs the scopes [%s]", need.Route, need.Scopes)
}

// cannotApprove reports whether the subject's issuer is known to have no login, by which the subject would approve a call.
func (x asker) cannotApprove() bool {
	server := x.client.Server
	if from := x.issuerOf(x.subject.ID); from != nil {
		return !slices.ContainsFunc(server.TrustedIssuers, func(t *resolve.TrustedIssuer) bool { return t.Owner() == from.Owner() && t.Login != nil })
	}
	return x.Declares(server.Ref) && !server.SignsIn()
}

// target returns the call's path and query. It returns false if the request only names the resource.
func (x asker) target(resource *resolve.Resource) (string, bool) {
	isCall := x.Method != "" || x.Tool != ""
	u, err := url.Parse(x.Resource)
	if err != nil || u.Host == "" {
		return cmp.Or(resource.Locations[0].Path, "/"), isCall
	}
	isOwn := slices.ContainsFunc(resource.Locations, func(l uri.Location) bool { return l.Path == strings.TrimSuffix(u.Path, "/") })
	return u.RequestURI(), isCall || !isOwn
}

// proposeRoute adds a route for just this call, which needs the scopes that were asked for.
func (x asker) proposeRoute(resource *resolve.Resource, method, target string, request routing.Request) *Fix {
	o := copyOf[*v1alpha1.ProtectedResource](x.explainer, resource.Ref)
	path, _, _ := strings.Cut(target, "?")
	route := v1alpha1.Route{Path: path, Exact: true, Methods: []v1alpha1.HTTPMethod{v1alpha1.HTTPMethod(method)}, Scopes: scopeList(x.Scopes)}
	if x.Tool != "" {
		route.Methods = nil
		route.Tool = x.Tool
	}
	o.Spec.Routes = append(o.Spec.Routes, route)
	routed := func() bool {
		changed := x.ReadyResource(resource.Ref)
		return changed != nil && (x.Tool != "" || !changed.Routes.Match(request, mcp.Body{}).Unrouted)
	}
	if !x.holdsWith(o, routed) {
		return &Fix{Advice: "Check the path, or have the resource's owner add a route for it."}
	}
	advice := "If the API's owner agrees, the last route here covers it"
	if len(x.Scopes) == 0 {
		advice += ", for any good token unless you give --scope"
	}
	return x.applyFix(advice, o)
}
