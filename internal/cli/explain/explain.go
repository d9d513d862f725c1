// Package explain follows a request for a token, and the call that is made with it, step by step, and finds what
// refuses it. It asks the catalog, the access rules and the routes as the roles do, and proposes a change that would
// let the request pass.
package explain

import (
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/cli/podexec"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Request is what a pod would ask of its socket, or another client of the server.
type Request struct {
	// Exactly one of Workload, OAuthClient and ClientID says who asks. Workload is a Pod, or makes pods. ClientID is
	// that of a foreign client, or of a client of another cluster.
	Workload    manifest.Object
	OAuthClient resolve.Ref
	ClientID    string
	// Client picks an OAuthClient if several select the pod.
	Client string

	// Resource is a URL, <namespace>/<name>, or a name in the caller's namespace.
	Resource string
	Scopes   oauth.Scopes
	// Method and Tool describe the call, for the resource's routes.
	Method, Tool string
	// Audience, in place of Resource, asks for an ordinary OIDC token.
	Audience string

	// For, if it has an ID, is whom the caller acts for. Without profiles, a workload has its own and anybody else is a
	// user.
	For policy.Subject
	// From, if set, names the resource that the subject token is for, as Resource does. FromScopes are that token's
	// scopes, or empty for all.
	From       string
	FromScopes oauth.Scopes
	// Token, in place of For and From, reads a real subject token.
	Token TokenReader
	// After, if set, is the age of the delegation, whose first subject token has expired.
	After time.Duration

	// NodeLacksDriver is set if the pod's node is known to have no node agent.
	NodeLacksDriver bool
	// PodsIn returns the pods of a namespace, or what makes them.
	PodsIn func(namespace string) ([]manifest.Object, error)
	// ServicesIn returns the Services of a namespace.
	ServicesIn func(namespace string) ([]corev1.Service, error)
	// Replicas, if set, returns the pods that Workload has now.
	Replicas func() ([]corev1.Pod, error)
	// Ask, if set, runs a command in the pod, and gives it the subject token if there is one.
	Ask func(podexec.Command) (podexec.Result, error)
}

// explainer is what every step reads, and where it reports. Each of the types below adds what one stage has found to
// a copy of the stage before, and none changes once it is made.
type explainer struct {
	Request
	*snapshot.Snapshot
	*report
}

// caller is a Ready client, or an instance of one.
type caller struct {
	explainer
	client   *resolve.Client
	self     actor.Actor
	instance bool
	// pod is nil unless the caller is a pod.
	pod *pod
}

// asker is a caller with whom it acts for.
type asker struct {
	caller
	subject subject
	role    v1alpha1.Role
}

// call is an asker's request to a Ready resource.
type call struct {
	asker
	resource *resolve.Resource
	// scopes are those asked for, or else those that the route needs.
	scopes oauth.Scopes
}

// Explain judges a request. It tries changes on the snapshot's Catalog, and takes them back.
func Explain(s *snapshot.Snapshot, r Request) (Explanation, error) {
	x := explainer{Request: r, Snapshot: s, report: &report{Explanation: Explanation{Result: Passed}}}
	if r.Workload.Value == nil {
		if c, ok := x.checkNamedClient(); ok {
			c.follow()
		}
		return x.Explanation, x.err
	}
	p := x.podOf(r.Workload)
	if p.checkVolume(false) && p.checkPod() {
		if c, ok := p.checkClient(); ok {
			c.follow()
		}
	}
	if r.Ask != nil && x.Result != Failed && x.err == nil {
		p.ask()
	}
	return x.Explanation, x.err
}

// follow takes the steps from a client to the API, up to the first that fails.
func (x caller) follow() {
	a, ok := x.checkSubject()
	if !ok || !a.checkRevocation() || !a.checkServer() || !a.checkGrant() {
		return
	}
	if x.Audience != "" {
		a.checkAudience()
		return
	}
	a = a.withProxyTLS()
	resource := a.checkResource()
	if resource == nil || !a.checkNotClosed(resource.Ref) {
		return
	}
	if resource.Audit {
		x.note("%s is in Audit mode, so a call passes even with no token. The steps say what Enforce would do.", resource.Ref)
	}
	scopes, ok := a.checkRoute(resource)
	if !ok {
		return
	}
	c := call{asker: a, resource: resource, scopes: scopes}
	if reached, ok := c.checkDownstream(); !ok || !c.checkAccess(reached) || !c.checkAttester() {
		return
	}
	if resource.RemoteIssuer != "" {
		c.checkLeaving()
	} else {
		c.checkServing()
		c.checkService()
	}
}

// seesClusterObjects reports whether the reader may see the namespace and every cluster-scoped object that affects it.
func (x explainer) seesClusterObjects(namespace string) bool {
	kinds := []string{v1alpha1.KindAuthorizationServer, v1alpha1.KindInstanceIssuer, v1alpha1.KindClientAttester, resolve.KindNamespace}
	return !slices.ContainsFunc(kinds, func(kind string) bool { return !x.Sees(kind, namespace) })
}
