package catalog

import (
	"iter"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// View is the state of a Catalog at one moment. It never changes and is read with no lock. Callers must not modify it
// or anything that it returns.
//
// Each embedded type answers one kind of question. View's own methods are those that span several kinds of object.
type View struct {
	*resolve.Cluster
	ClientIndex
	ResourceIndex
	RevocationIndex
	Versions

	// clusterObjects holds the objects that Cluster was resolved from.
	clusterObjects sortedMap[resolve.Ref, metav1.Object]
	// namespaces holds the labels of each known namespace.
	namespaces sortedMap[resolve.Ref, labels.Set]
	// published holds the keys in each object's status.jwks.
	published sortedMap[resolve.Ref, jwt.KeySet]
	// formerClients holds the deleted clients of each known namespace whose paths are still guarded, the oldest first.
	formerClients sortedMap[resolve.Ref, []formerClient]
}

// entry is a namespaced object with the result of resolving it.
type entry[S metav1.Object, V any] struct {
	source S
	resolve.Result[V]
}

// inNamespace yields the entries of one namespace, by name.
func inNamespace[V any](m *sortedMap[resolve.Ref, V], namespace string) iter.Seq2[resolve.Ref, V] {
	return func(yield func(resolve.Ref, V) bool) {
		for ref, value := range m.from(resolve.Ref{Namespace: namespace}) {
			if ref.Namespace != namespace || !yield(ref, value) {
				return
			}
		}
	}
}

func namespaceRef(name string) resolve.Ref {
	return resolve.Ref{Kind: resolve.KindNamespace, Name: name}
}

// Verdict returns the verdict on an object, or false if the View does not hold the object.
func (v *View) Verdict(ref resolve.Ref) (resolve.Verdict, bool) {
	switch ref.Kind {
	case v1alpha1.KindOAuthClient:
		if e := v.clients.get(ref); e != nil {
			return e.Verdict, true
		}
	case v1alpha1.KindProtectedResource:
		if e := v.resources.get(ref); e != nil {
			return v.resourceVerdict(e), true
		}
	case v1alpha1.KindInstanceRevocation:
		if e := v.revocations.get(ref); e != nil {
			verdict := e.Verdict
			if verdict.Warning == nil {
				verdict.Warning = resolve.NotEnforcedBy(v.externalServerOf(ref.Namespace))
			}
			return verdict, true
		}
	}
	return v.Cluster.Verdict(ref)
}

// KeyPolicy returns how an object's keys are made, or nil if Lanyard keeps no keys for it now.
func (v *View) KeyPolicy(ref resolve.Ref) *keys.Policy {
	switch ref.Kind {
	case v1alpha1.KindAuthorizationServer:
		if server := v.Server(ref.Name); server != nil {
			return server.KeyPolicy
		}
	case names.OIDCKeyKind:
		if server := v.Server(ref.Name); server != nil && server.OIDC != nil {
			return server.OIDC.KeyPolicy
		}
	case v1alpha1.KindInstanceIssuer:
		if issuer := v.Issuer(ref.Name); issuer != nil {
			return issuer.KeyPolicy
		}
	case v1alpha1.KindClientAttester:
		if attester := v.Attester(ref.Name); attester != nil {
			return attester.KeyPolicy
		}
	case v1alpha1.KindOAuthClient:
		if client := v.Client(ref.Namespace, ref.Name); client != nil {
			return client.KeyPolicy
		}
	}
	return nil
}

// Published returns the public keys in an object's status.
func (v *View) Published(ref resolve.Ref) jwt.KeySet { return v.published.get(ref) }

// AssertableProfiles returns the profiles that an InstanceIssuer may assert of one of its instances. It returns false
// if no valid InstanceIssuer has the party's issuer.
func (v *View) AssertableProfiles(party resolve.Party) (profile.Set, bool) {
	issuer := v.IssuerByID(party.Issuer)
	if issuer == nil {
		return nil, false
	}
	var namespaceLabels labels.Set
	if pod, _, ok := resolve.ParsePodSubject(party.Subject); ok && issuer.Managed() {
		namespaceLabels = v.namespaces.get(namespaceRef(pod.Namespace))
	}
	return issuer.Profiles(namespaceLabels).With(profile.ClientInstance), true
}

func (v *View) setCluster(cluster *resolve.Cluster) {
	v.Cluster = cluster
	v.ClientIndex.cluster = cluster
	v.ResourceIndex.cluster = cluster
	v.RevocationIndex.cluster = cluster
}
