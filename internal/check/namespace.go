package check

import (
	"cmp"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Namespace holds what stands between a caller and the apps of one namespace. It indexes the workloads, so that no
// Service or client is compared with all of them. The zero value is empty.
type Namespace struct {
	services []corev1.Service
	// workloads are pods, or what makes them.
	workloads []manifest.Object

	serviceByName map[string]*corev1.Service
	// byLabel and byAccount hold the workloads whose pods have a label or a service account.
	byLabel   map[label][]manifest.Object
	byAccount map[string][]manifest.Object
}

type label struct{ key, value string }

// NewNamespace indexes the Services of a namespace, and its pods or what makes them.
func NewNamespace(services []corev1.Service, workloads []manifest.Object) Namespace {
	n := Namespace{
		services:      services,
		workloads:     workloads,
		serviceByName: map[string]*corev1.Service{},
		byLabel:       map[label][]manifest.Object{},
		byAccount:     map[string][]manifest.Object{},
	}
	for i := range services {
		n.serviceByName[services[i].Name] = &services[i]
	}
	for _, o := range workloads {
		w, _ := o.Workload()
		n.byAccount[w.Spec.ServiceAccountName] = append(n.byAccount[w.Spec.ServiceAccountName], o)
		for key, value := range w.Meta.Labels {
			l := label{key: key, value: value}
			n.byLabel[l] = append(n.byLabel[l], o)
		}
	}
	return n
}

// NamespacesOf sorts the Services and workloads among objects by their namespace.
func NamespacesOf(objects []manifest.Object) map[string]Namespace {
	namespaces := map[string]Namespace{}
	for _, o := range objects {
		n := namespaces[o.Value.GetNamespace()]
		if service, ok := o.Value.(*corev1.Service); ok {
			n.services = append(n.services, *service)
		} else if _, ok := o.Workload(); ok {
			n.workloads = append(n.workloads, o)
		}
		namespaces[o.Value.GetNamespace()] = n
	}
	for name, n := range namespaces {
		namespaces[name] = NewNamespace(n.services, n.workloads)
	}
	return namespaces
}

// Services returns the Services, in the order in which they were given.
func (n Namespace) Services() []corev1.Service { return n.services }

// Workloads returns the pods, or what makes them, in the order in which they were given.
func (n Namespace) Workloads() []manifest.Object { return n.workloads }

// withRarestOf returns the workloads that have the rarest of some labels, which include those that have them all.
func (n Namespace) withRarestOf(required map[string]string) []manifest.Object {
	fewest := n.workloads
	for key, value := range required {
		if found := n.byLabel[label{key: key, value: value}]; len(found) < len(fewest) {
			fewest = found
		}
	}
	return fewest
}

// selectedBy returns the workloads whose pods a Service selects. One with no selector selects none.
func (n Namespace) selectedBy(service *corev1.Service) []manifest.Object {
	if len(service.Spec.Selector) == 0 {
		return nil
	}
	var selected []manifest.Object
	selector := labels.ValidatedSetSelector(service.Spec.Selector)
	for _, o := range n.withRarestOf(service.Spec.Selector) {
		if w, _ := o.Workload(); selector.Matches(labels.Set(w.Meta.Labels)) {
			selected = append(selected, o)
		}
	}
	return selected
}

// candidatesFor returns some workloads, among which are all that a client's spec.workload selects.
func (n Namespace) candidatesFor(spec *v1alpha1.Workload) []manifest.Object {
	if spec == nil {
		return nil
	}
	byLabel := n.workloads
	if spec.PodSelector != nil {
		byLabel = n.withRarestOf(spec.PodSelector.MatchLabels)
	}
	count := 0
	for _, account := range spec.ServiceAccounts {
		count += len(n.byAccount[string(account)])
	}
	if len(spec.ServiceAccounts) == 0 || len(byLabel) <= count {
		return byLabel
	}
	var byAccount []manifest.Object
	for _, account := range slices.Compact(slices.Sorted(slices.Values(spec.ServiceAccounts))) {
		byAccount = append(byAccount, n.byAccount[string(account)]...)
	}
	return byAccount
}

// instance is a workload whose pods a client selects.
type instance struct {
	object    manifest.Object
	pods      manifest.Workload
	selection resolve.Selection
}

// instancesOf returns the workloads whose pods an OAuthClient of this namespace selects, whether or not it is Ready.
func (n Namespace) instancesOf(view *catalog.View, namespace, client string) []instance {
	var found []instance
	for _, o := range n.candidatesFor(view.DeclaredWorkload(namespace, client)) {
		w, _ := o.Workload()
		id := resolve.PodID{Namespace: namespace, ServiceAccount: w.Spec.ServiceAccountName}
		if selection, ok := view.Selection(id, w.Meta.Labels, client); ok {
			found = append(found, instance{object: o, pods: w, selection: selection})
		}
	}
	return found
}

// selections holds, for each workload, the OAuthClients that select its pods, sorted by name.
type selections map[manifest.Value][]resolve.Selection

func selectionsOf(view *catalog.View, objects []manifest.Object, namespaces map[string]Namespace) selections {
	found := selections{}
	for _, o := range objects {
		if client, ok := o.Value.(*v1alpha1.OAuthClient); ok {
			for _, i := range namespaces[client.Namespace].instancesOf(view, client.Namespace, client.Name) {
				found[i.object.Value] = append(found[i.object.Value], i.selection)
			}
		}
	}
	for _, clients := range found {
		slices.SortFunc(clients, func(a, b resolve.Selection) int { return cmp.Compare(a.Name, b.Name) })
	}
	return found
}
