package resolve

import (
	"context"
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/subagent"
)

// Pods tells whether a pod is live. A terminating pod is; one that has succeeded or failed is not.
type Pods interface {
	// Live returns the pod's labels if it is live. The pod's ServiceAccount is not compared.
	Live(ctx context.Context, pod PodID) (podLabels labels.Set, lives bool, err error)
}

// WatchedPods also lists the live pods that a watch has delivered, which may lack the newest.
type WatchedPods interface {
	Pods
	// Listed reports whether InNamespace has the pod.
	Listed(pod PodID) bool
	// InNamespace returns the labels of each pod of a namespace.
	InNamespace(namespace string) map[PodKey]labels.Set
	// Version returns a number that changes whenever the result of InNamespace does.
	Version(namespace string) uint64
}

// PodKey is a truncated SHA-256 hash of a pod's namespace, name and UID.
type PodKey [16]byte

// PodID identifies one pod. It is never reused.
type PodID struct{ Namespace, ServiceAccount, Name, UID string }

// Key returns the pod's key, in which the ServiceAccount has no part.
func (p PodID) Key() PodKey {
	sum := sha256.Sum256([]byte(p.Namespace + "/" + p.Name + "/" + p.UID))
	return PodKey(sum[:])
}

// Subject returns the pod's sub. With the UID in it, it is never reassigned (CIA 7.1).
func (p PodID) Subject(trustDomain string) string {
	return namespacePath(trustDomain, p.Namespace) + "/sa/" + p.ServiceAccount + "/pod/" + p.Name + "/" + p.UID
}

func namespacePath(trustDomain, namespace string) string {
	return "spiffe://" + trustDomain + "/ns/" + namespace
}

// ParsePodSubject reverses PodID.Subject. For the subject of a named sub-agent it returns that one's pod.
func ParsePodSubject(subject string) (pod PodID, trustDomain string, ok bool) {
	id, err := spiffeid.FromString(subagent.Unnamed(subject))
	if err != nil {
		return PodID{}, "", false
	}
	p := strings.Split(id.Path(), "/")
	if len(p) != 8 || p[1] != "ns" || p[3] != "sa" || p[5] != "pod" {
		return PodID{}, "", false
	}
	return PodID{Namespace: p[2], ServiceAccount: p[4], Name: p[6], UID: p[7]}, id.TrustDomain().Name(), true
}

// Workload selects a client's pods.
type Workload struct {
	OwnKeys bool
	// Issuer signs for the pods, within Descriptor and with Profiles.
	Issuer     *Issuer
	Descriptor instance.Descriptor
	Profiles   profile.Set
	// Attester, unless it is nil, attests their keys.
	Attester *Attester

	accounts []v1alpha1.ObjectName
	pods     labels.Selector
}

// Selects reports whether a pod of the client's namespace is one of its instances.
func (w *Workload) Selects(serviceAccount string, podLabels labels.Set) bool {
	return w != nil && (len(w.accounts) == 0 || slices.Contains(w.accounts, v1alpha1.ObjectName(serviceAccount))) && w.pods.Matches(podLabels)
}

// SelectsLabels is the part of Selects that concerns a pod's labels.
func (w *Workload) SelectsLabels(podLabels labels.Set) bool { return w.pods.Matches(podLabels) }

// SelectsAllLabels reports whether the workload goes by ServiceAccount alone.
func (w *Workload) SelectsAllLabels() bool { return w.pods.Empty() }

// ServiceAccounts returns those whose pods the workload can select. If there are none, it takes any.
func (w *Workload) ServiceAccounts() []v1alpha1.ObjectName { return w.accounts }

// spiffeID returns the narrowest pattern that covers the pods (CIA 12.7).
func (w *Workload) spiffeID(trustDomain, namespace string) string {
	if len(w.accounts) == 1 {
		return namespacePath(trustDomain, namespace) + "/sa/" + string(w.accounts[0]) + "/*"
	}
	return namespacePath(trustDomain, namespace) + "/*"
}

func resolveWorkload(o *v1alpha1.Workload) (*Workload, *Problem) {
	if o == nil {
		return nil, nil
	}
	pods, p := selector("spec.workload.podSelector", o.PodSelector)
	return &Workload{OwnKeys: o.OwnKeys, accounts: o.ServiceAccounts, pods: pods}, p
}

// Selection is an OAuthClient that selects a pod. It has a Client or a Problem.
type Selection struct {
	Name    string
	OwnKeys bool
	Client  *Client
	Problem *Problem
}

// Select reports whether an OAuthClient selects a pod of its namespace. A client with a Problem can select pods too,
// so that they can be told why they get nothing.
func Select(o *v1alpha1.OAuthClient, result Result[Client], pod PodID, podLabels labels.Set) (Selection, bool) {
	var workload *Workload
	if result.Value != nil {
		workload = result.Value.Workload
	} else {
		workload, _ = resolveWorkload(o.Spec.Workload)
	}
	if !workload.Selects(pod.ServiceAccount, podLabels) {
		return Selection{}, false
	}
	return Selection{Name: o.Name, OwnKeys: workload.OwnKeys, Client: result.Value, Problem: result.Problem}, true
}
