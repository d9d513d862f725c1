package explain

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Namespaces returns those in which the objects that bear on a request may be: the pod's, and any that the resource names.
func Namespaces(pod, resource string) []string {
	if l, err := uri.Parse(resource); err == nil {
		if labels := strings.Split(l.Host, "."); len(labels) == 2 || len(labels) > 2 && labels[2] == "svc" {
			return []string{pod, labels[1]}
		}
	} else if namespace, _, ok := strings.Cut(resource, "/"); ok && namespace != "" {
		return []string{pod, namespace}
	}
	return []string{pod}
}

// checkResource returns the Ready resource that the request names, or nil.
func (x asker) checkResource() *resolve.Resource {
	x.begin("resource")
	ref, ok := x.findResource()
	if !ok || !x.checkDeclared(ref) {
		return nil
	}
	return x.ReadyResource(ref)
}

// findResource returns the ProtectedResource that the request names. If there is none, it records why.
func (x asker) findResource() (resolve.Ref, bool) {
	server := x.client.Server.Ref.Name
	if strings.Contains(x.Resource, "://") {
		return x.findAtURL(server)
	}
	ref := x.resourceRef(x.client.Namespace)
	namespace := ref.Namespace
	switch {
	case x.Objects[ref] != nil:
		return ref, true
	case !x.Sees(ref.Kind, namespace):
		return resolve.Ref{}, x.undecidedAbout(namespace, "you may not list the ProtectedResources of "+namespace)
	}
	return resolve.Ref{}, x.fail("NoResource", &Fix{Advice: "Check the name, or give the API's URL as --resource."}, "there is no %s", ref)
}

// findAtURL finds the resource at a URL, or proposes how to declare it.
func (x asker) findAtURL(server string) (resolve.Ref, bool) {
	l, err := uri.Parse(x.Resource)
	if err != nil {
		x.err = fmt.Errorf("--resource: %w", err)
		return resolve.Ref{}, false
	}
	if ref, ok := x.declaredAt(l); ok {
		return ref, true
	}
	places := x.Catalog.View().Spellings(l, x.client.Namespace)
	place := places[len(places)-1]
	home := ""
	labels := strings.Split(place.Host, ".")
	if len(labels) == 3 && labels[2] == "svc" {
		home = labels[1]
	}
	if !x.Sees(v1alpha1.KindProtectedResource, home) {
		return resolve.Ref{}, x.undecidedAbout(home, "no ProtectedResource that you may read is at "+x.Resource)
	}
	if issuer := x.clusterAt(place); issuer != "" {
		fix := &Fix{Advice: "Declare it here too, with the identifier and the scopes that it has there, and a rule for who may leave."}
		return resolve.Ref{}, x.fail("NoResource", fix, "%s belongs to the cluster of %s, and no ProtectedResource here is at it", x.Resource, issuer)
	}
	if near := x.declaring(places, func(place, declared uri.Location) bool { return place.Host == declared.Host }); near != nil {
		o := copyOf[*v1alpha1.ProtectedResource](x.explainer, near[0])
		o.Spec.URLs = append(o.Spec.URLs, v1alpha1.ResourceURL(place.Origin()+pathOf(o.Spec.Resource)))
		fix := &Fix{Advice: "Call it at that URL."}
		if x.holdsWith(o, func() bool { return x.Catalog.View().Resource(server, x.Resource, x.client.Namespace) != nil }) {
			fix = x.applyFix("Call it at that URL, or declare this one too", o)
		}
		return resolve.Ref{}, x.fail("URLNotDeclared", fix, "no ProtectedResource is at %s, but %s is at %s", x.Resource, near[0], o.Spec.Resource)
	}
	fix := &Fix{Advice: "Its owner must declare one, within the server's resourceOwners."}
	if home != "" && x.Objects[resolve.Ref{Kind: v1alpha1.KindProtectedResource, Namespace: home, Name: labels[0]}] == nil {
		fix = x.applyFix("If the URL is right, its owner can declare it", &v1alpha1.ProtectedResource{
			ObjectMeta: metav1.ObjectMeta{Namespace: home, Name: labels[0]},
			Spec: v1alpha1.ProtectedResourceSpec{
				AuthorizationServer: v1alpha1.ObjectName(server), Resource: v1alpha1.ResourceURL(place.String()),
				Scopes: scopeList(x.Scopes), Access: []v1alpha1.AccessRule{x.narrowestRule(home, x.Scopes)},
			},
		})
	}
	return resolve.Ref{}, x.fail("NoResource", fix, "no ProtectedResource is at %s", x.Resource)
}

// declaredAt returns the resource that declares a URL, whether or not it is Ready.
func (x asker) declaredAt(l uri.Location) (resolve.Ref, bool) {
	server := x.client.Server.Ref.Name
	if r := x.Catalog.View().Resource(server, l.String(), x.client.Namespace); r != nil {
		return r.Ref, true
	}
	places := x.Catalog.View().Spellings(l, x.client.Namespace)
	// As for a request's URL, the longest prefix wins.
	for length := len(l.Path); length >= 0; length-- {
		refs := x.declaring(places, func(place, declared uri.Location) bool { return len(declared.Path) == length && place.Within(declared) })
		for _, ref := range refs {
			if x.Catalog.View().Resource(server, ref.Namespace+"/"+ref.Name, "") != nil {
				return ref, true
			}
		}
		if refs != nil {
			return refs[0], true
		}
	}
	return resolve.Ref{}, false
}

// declaring returns the resources that declare a URL which matches one of the places.
func (x asker) declaring(places []uri.Location, match func(place, declared uri.Location) bool) []resolve.Ref {
	return x.Catalog.View().Declaring(func(declared uri.Location) bool {
		return slices.ContainsFunc(places, func(place uri.Location) bool { return match(place, declared) })
	})
}

// undecidedAbout ends the step at a resource of another tenant, with what the reader can still do.
func (x asker) undecidedAbout(namespace, message string) bool {
	rule, err := json.Marshal(x.narrowestRule(namespace, x.Scopes))
	x.err = errors.Join(x.err, err)
	x.note("To allow this call, the resource's owner needs an entry like this in spec.access: %s", rule)
	if x.Ask == nil && x.pod != nil && x.Live {
		x.note("With --ask, the pod asks the server itself, which needs no right outside its namespace.")
	}
	return x.undecided("%s", message)
}

func pathOf(url v1alpha1.ResourceURL) string {
	l, _ := uri.Parse(string(url))
	return strings.TrimSuffix(l.Path, "/")
}

// checkDeclared checks that a declared resource is Ready and belongs to the client's server.
func (x asker) checkDeclared(ref resolve.Ref) bool {
	server := x.client.Server.Ref.Name
	if !x.checkReady(ref, server, "ResourceNotReady") {
		return false
	}
	resource := x.ReadyResource(ref)
	if resource.Server.Ref.Name != server && x.client.Remote() {
		return x.fail("UntrustedCluster", &Fix{Advice: "An administrator can add the cluster to that server's trustedIssuers."},
			"%s belongs to %s, which does not trust the client's cluster", ref, resource.Server.Ref)
	}
	if resource.Server.Ref.Name != server && x.client.Foreign() {
		return x.fail("OtherServer", &Fix{Advice: "An administrator can add the client to that server's spec.foreignClients."},
			"%s belongs to %s, which does not accept the client", ref, resource.Server.Ref)
	}
	if resource.Server.Ref.Name != server {
		o := copyOf[*v1alpha1.OAuthClient](x.explainer, x.client.Ref())
		o.Spec.AuthorizationServer = copyOf[*v1alpha1.ProtectedResource](x.explainer, ref).Spec.AuthorizationServer
		return x.fail("OtherServer", x.applyFix("This moves the client, which then loses the resources of "+server, o),
			"%s belongs to AuthorizationServer %s, and the client to %s", ref, o.Spec.AuthorizationServer, server)
	}
	return x.pass("%s is Ready as %s", ref, resource.ID)
}
