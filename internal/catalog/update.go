package catalog

import (
	"iter"
	"maps"
	"reflect"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// update builds the View that follows from a change to one object.
type update struct {
	before *View
	// next begins as a copy of before. Nobody else sees it until finish returns it.
	next *View
	// changed holds the objects that have a new spec or a new result.
	changed []resolve.Ref
	// indirect holds the objects whose verdict depends on another namespaced object that was stored or removed.
	indirect []resolve.Ref
}

func newUpdate(before *View) *update {
	next := *before
	return &update{before: before, next: &next}
}

func (u *update) apply(ref resolve.Ref, o metav1.Object, conditions policy.Conditions) {
	if namespace, ok := o.(*corev1.Namespace); ok {
		u.setLabels(ref, labels.Merge(namespace.Labels, labels.Set{corev1.LabelMetadataName: ref.Name}))
		return
	}
	_, jwks := partsOf(o)
	u.setPublishedKeys(ref, jwks)
	if server, ok := o.(*v1alpha1.AuthorizationServer); ok {
		u.setPublishedKeys(ref.OIDCKeys(), server.Status.OIDC.JWKS)
	}
	if client, ok := o.(*v1alpha1.OAuthClient); ok {
		u.carryPaths(ref, client)
	}
	if sameDeclaration(u.source(ref), o) {
		u.applyStatus(ref, o)
		return
	}
	u.changed = append(u.changed, ref)
	switch o := o.(type) {
	case *v1alpha1.OAuthClient:
		u.next.putClient(ref, u.resolveClient(o))
	case *v1alpha1.ProtectedResource:
		u.indirect = u.next.putResource(ref, u.resolveResource(o, conditions))
	case *v1alpha1.InstanceRevocation:
		u.next.putRevocation(ref, u.resolveRevocation(o))
	default:
		u.next.clusterObjects.set(ref, o)
		u.refreshCluster()
	}
}

// applyStatus stores an object whose spec has not changed. Nothing reads the status of a revocation, or the rest of a resource's.
func (u *update) applyStatus(ref resolve.Ref, o metav1.Object) {
	if client, ok := o.(*v1alpha1.OAuthClient); ok {
		u.next.putClient(ref, &clientEntry{source: client, Result: u.before.clients.get(ref).Result})
	} else if ref.Namespace == "" {
		u.next.clusterObjects.set(ref, o)
		u.refreshCluster()
	}
}

func (u *update) remove(ref resolve.Ref) {
	if ref.Kind == resolve.KindNamespace {
		u.setLabels(ref, nil)
		return
	}
	if u.source(ref) == nil {
		return
	}
	u.changed = append(u.changed, ref)
	u.next.published.delete(ref)
	if ref.Kind == v1alpha1.KindAuthorizationServer {
		u.next.published.delete(ref.OIDCKeys())
	}
	switch ref.Kind {
	case v1alpha1.KindOAuthClient:
		u.carryPaths(ref, nil)
		u.next.putClient(ref, nil)
	case v1alpha1.KindProtectedResource:
		u.indirect = u.next.putResource(ref, nil)
	case v1alpha1.KindInstanceRevocation:
		u.next.putRevocation(ref, nil)
	default:
		u.next.clusterObjects.delete(ref)
		u.refreshCluster()
	}
}

// finish returns the new View, and each object that differs in it, in order.
func (u *update) finish() (*View, []resolve.Ref) {
	u.findRevocationsWithNewWarnings()
	for _, ref := range u.indirect {
		old, _ := u.before.Verdict(ref)
		current, _ := u.next.Verdict(ref)
		if !reflect.DeepEqual(old, current) {
			u.changed = append(u.changed, ref)
		}
	}
	slices.SortFunc(u.changed, resolve.Ref.Compare)
	changed := slices.Compact(u.changed)
	if len(changed) > 0 {
		u.next.advance(u.before, u.next, changed)
	}
	return u.next, changed
}

// findRevocationsWithNewWarnings follows a change to a client, which can decide whether the revocations of its
// namespace concern an external server.
func (u *update) findRevocationsWithNewWarnings() {
	checked := map[string]bool{}
	for _, client := range u.changed {
		namespace := client.Namespace
		if client.Kind != v1alpha1.KindOAuthClient || checked[namespace] {
			continue
		}
		checked[namespace] = true
		if u.before.externalServerOf(namespace) != u.next.externalServerOf(namespace) {
			for ref := range inNamespace(&u.next.revocations, namespace) {
				u.indirect = append(u.indirect, ref)
			}
		}
	}
}

// source returns an object as it was before the update, or nil. Namespaces are not kept as objects.
func (u *update) source(ref resolve.Ref) metav1.Object {
	if e := u.before.clients.get(ref); e != nil {
		return e.source
	}
	if e := u.before.resources.get(ref); e != nil {
		return e.source
	}
	if e := u.before.revocations.get(ref); e != nil {
		return e.source
	}
	return u.before.clusterObjects.get(ref)
}

// setPublishedKeys stores the keys in an object's status. Keys that cannot be read count as none, so nothing verifies.
func (u *update) setPublishedKeys(ref resolve.Ref, jwks string) {
	if set, err := jwt.ParseKeySet([]byte(jwks)); err == nil {
		u.next.published.set(ref, set)
	} else {
		u.next.published.delete(ref)
	}
	// Node agents are told the IDs of a server's keys.
	if ref.Kind == v1alpha1.KindAuthorizationServer && !slices.Equal(u.before.Published(ref).IDs(), u.next.Published(ref).IDs()) {
		u.next.advanceAll()
	}
}

// setLabels stores the labels of a namespace. Nil labels remove the namespace.
func (u *update) setLabels(ref resolve.Ref, namespaceLabels labels.Set) {
	if maps.Equal(u.before.namespaces.get(ref), namespaceLabels) {
		return
	}
	u.changed = append(u.changed, ref)
	if namespaceLabels == nil {
		u.next.namespaces.delete(ref)
		u.next.formerClients.delete(ref)
	} else {
		u.next.namespaces.set(ref, namespaceLabels)
	}
	u.refreshClients(inNamespace(&u.before.clients, ref.Name))
	u.refreshResources(inNamespace(&u.before.resources, ref.Name))
}

// refreshCluster resolves the cluster-scoped objects again. Unless only a status changed, it resolves all others too.
func (u *update) refreshCluster() {
	var objects []metav1.Object
	for _, o := range u.next.clusterObjects.from(resolve.Ref{}) {
		objects = append(objects, o)
	}
	u.next.setCluster(resolve.NewCluster(u.before.Settings(), objects, u.before.Cluster))
	u.changed = append(u.changed, u.next.ChangedSince(u.before.Cluster)...)
	if len(u.changed) == 0 {
		return
	}
	u.refreshClients(u.before.clients.from(resolve.Ref{}))
	u.refreshResources(u.before.resources.from(resolve.Ref{}))
	for ref, old := range u.before.revocations.from(resolve.Ref{}) {
		if e := u.resolveRevocation(old.source); !reflect.DeepEqual(old, e) {
			u.next.putRevocation(ref, e)
			u.changed = append(u.changed, ref)
		}
		u.indirect = append(u.indirect, ref)
	}
}

func (u *update) refreshClients(entries iter.Seq2[resolve.Ref, *clientEntry]) {
	for ref, old := range entries {
		if e := u.resolveClient(old.source); !reflect.DeepEqual(old, e) {
			u.next.putClient(ref, e)
			u.changed = append(u.changed, ref)
		}
	}
}

func (u *update) refreshResources(entries iter.Seq2[resolve.Ref, *resourceEntry]) {
	for ref, old := range entries {
		if e := u.resolveResource(old.source, old.conditions); !reflect.DeepEqual(old, e) {
			u.indirect = append(u.indirect, u.next.putResource(ref, e)...)
			u.changed = append(u.changed, ref)
		}
	}
}

func (u *update) resolveClient(o *v1alpha1.OAuthClient) *clientEntry {
	return &clientEntry{source: o, Result: resolve.OAuthClient(o, u.namespaceOf(o), u.next.Cluster)}
}

func (u *update) resolveResource(o *v1alpha1.ProtectedResource, conditions policy.Conditions) *resourceEntry {
	namespace := u.namespaceOf(o)
	e := &resourceEntry{conditions: conditions, declaration: resolve.DeclarationOf(o, u.next.Settings())}
	e.source = o
	e.Result = resolve.ProtectedResource(o, conditions, namespace, u.next.Cluster)
	e.claims = resolve.Claims(o, e.Value, namespace, u.next.Cluster)
	return e
}

func (u *update) resolveRevocation(o *v1alpha1.InstanceRevocation) *revocationEntry {
	return &revocationEntry{source: o, Result: resolve.InstanceRevocation(o, u.next.Cluster)}
}

func (u *update) namespaceOf(o metav1.Object) resolve.Namespace {
	return resolve.Namespace{Name: o.GetNamespace(), Labels: u.next.namespaces.get(namespaceRef(o.GetNamespace()))}
}

// sameDeclaration reports whether two states of an object have the same identity and spec. old may be nil. The specs
// are compared too, since manifests outside a cluster have no generation.
func sameDeclaration(old, current metav1.Object) bool {
	if old == nil || old.GetUID() != current.GetUID() || old.GetGeneration() != current.GetGeneration() {
		return false
	}
	oldSpec, _ := partsOf(old)
	currentSpec, _ := partsOf(current)
	return reflect.DeepEqual(oldSpec, currentSpec)
}

// partsOf returns the spec of a custom resource, and the keys in its status if its kind has any.
func partsOf(o metav1.Object) (spec any, jwks string) {
	switch o := o.(type) {
	case *v1alpha1.AuthorizationServer:
		return &o.Spec, o.Status.JWKS
	case *v1alpha1.InstanceIssuer:
		return &o.Spec, o.Status.JWKS
	case *v1alpha1.ClientAttester:
		return &o.Spec, o.Status.JWKS
	case *v1alpha1.OAuthClient:
		return []any{&o.Spec, o.Status.GuardedPaths}, o.Status.JWKS // Its pods must hear of those paths, as of an edit.
	case *v1alpha1.ProtectedResource:
		return []any{&o.Spec, o.Status.NestedPaths}, "" // So must they of these.
	case *v1alpha1.InstanceRevocation:
		return &o.Spec, ""
	}
	return nil, ""
}
