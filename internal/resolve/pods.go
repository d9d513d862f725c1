package resolve

import (
	"context"
	"slices"
	"strings"

	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"k8s.io/apimachinery/pkg/labels"
)

// Pods is how a role learns whether a pod lives. A terminating pod does; one that has succeeded or failed does not.
type Pods interface {
	// Live returns the pod's labels if it lives. The pod's ServiceAccount is not compared.
	Live(ctx context.Context, pod PodID) (podLabels labels.Set, lives bool, err error)
}

// PodID names one pod for all time.
type PodID struct{ Namespace, ServiceAccount, Name, UID string }

// Subject returns the pod's sub. With the UID in it, it is never reassigned (CIA 7.1).
func (p PodID) Subject(trustDomain string) string {
	return namespacePath(trustDomain, p.Namespace) + "/sa/" + p.ServiceAccount + "/pod/" + p.Name + "/" + p.UID
}

func namespacePath(trustDomain, namespace string) string {
	return "spiffe://" + trustDomain + "/ns/" + namespace
}

// ParsePodSubject reverses PodID.Subject.
func ParsePodSubject(subject string) (pod PodID, trustDomain string, ok bool) {
	id, err := spiffeid.FromString(subject)
	if err != nil {
		return PodID{}, "", false
	}
	p := strings.Split(id.Path(), "/")
	if len(p) != 8 || p[1] != "ns" || p[3] != "sa" || p[5] != "pod" {
		return PodID{}, "", false
	}
	return PodID{Namespace: p[2], ServiceAccount: p[4], Name: p[6], UID: p[7]}, id.TrustDomain().Name(), true
}

// Selection is an OAuthClient that selects a pod. It has a Client or a Problem.
type Selection struct {
	Name    string
	OwnKeys bool
	Client  *Client
	Problem *Problem
}

// Selecting returns the OAuthClients that select a pod, by name.
func (c *Catalog) Selecting(pod PodID, podLabels labels.Set) []Selection {
	c.mu.RLock()
	defer c.mu.RUnlock()
	var found []Selection
	if ns := c.namespaces[pod.Namespace]; ns != nil {
		for name := range ns.clients {
			if s, ok := ns.selection(pod, podLabels, name); ok {
				found = append(found, s)
			}
		}
	}
	slices.SortFunc(found, func(a, b Selection) int { return strings.Compare(a.Name, b.Name) })
	return found
}

// Selection returns the named OAuthClient, if it selects the pod.
func (c *Catalog) Selection(pod PodID, podLabels labels.Set, name string) (Selection, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if ns := c.namespaces[pod.Namespace]; ns != nil && ns.clients[name] != nil {
		return ns.selection(pod, podLabels, name)
	}
	return Selection{}, false
}

// selection also finds a client that is not in order, so that its pods can be told why they get nothing.
func (ns *namespace) selection(pod PodID, podLabels labels.Set, name string) (Selection, bool) {
	e := ns.clients[name]
	var workload *Workload
	if e.value != nil {
		workload = e.value.Workload
	} else {
		workload, _ = resolveWorkload(e.source.Spec.Workload)
	}
	if !workload.Selects(pod.ServiceAccount, podLabels) {
		return Selection{}, false
	}
	return Selection{Name: name, OwnKeys: workload.OwnKeys, Client: e.value, Problem: e.problem}, true
}
