package resolve

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

// Revocation is a resolved InstanceRevocation. Servers store it, to remember it once it has been lifted.
type Revocation struct {
	Namespace string `json:"namespace"`
	// Target is what it is looked up by: one of the Targets of those whom it revokes.
	Target string `json:"target"`
	// Issuer limits it to one iss.
	Issuer string `json:"issuer,omitempty"`
}

// Party is somebody whom a token names, as its subject or as an actor.
type Party struct{ Issuer, Subject string }

func podTarget(namespace, name string) string { return "pod " + namespace + "/" + name }

func subjectTarget(subject string) string { return "subject " + subject }

func (c *Catalog) resolveRevocation(o *v1alpha1.InstanceRevocation) (r *Revocation, warning *Problem) {
	r = &Revocation{Namespace: o.Namespace, Target: subjectTarget(o.Spec.Subject)}
	if o.Spec.PodName != "" {
		r.Target = podTarget(o.Namespace, string(o.Spec.PodName))
	}
	if name := string(o.Spec.InstanceIssuer); name != "" {
		issuer := c.issuers[name]
		if issuer == nil {
			return r, problem(v1alpha1.ReasonDependencyMissing, "spec.instanceIssuer: there is no InstanceIssuer %s, so this holds for every issuer", name)
		}
		r.Issuer = c.issuerID(issuer.source)
	}
	return r, nil
}

// Reach is the set of revocations that could end one party's part in a token of one client.
type Reach struct {
	// Targets are those by which such a revocation is looked up.
	Targets []string

	// Namespaces are those that may revoke the party. One that does not apply is empty.
	Namespaces [3]string

	issuer string
}

// Includes reports whether r, which has one of the Targets, ends the token.
func (h Reach) Includes(r Revocation) bool {
	return (r.Issuer == "" || r.Issuer == h.issuer) && slices.Contains(h.Namespaces[:], r.Namespace)
}

// Reach says who may revoke a party in a token of a client of clientNamespace: Lanyard's own namespace, the client's,
// and that of a pod.
func (c *Catalog) Reach(clientNamespace string, p Party) Reach {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.reach(clientNamespace, p)
}

func (c *Catalog) reach(clientNamespace string, p Party) Reach {
	h := Reach{Targets: []string{subjectTarget(p.Subject)}, issuer: p.Issuer, Namespaces: [3]string{c.settings.Namespace, clientNamespace}}
	// Another cluster's pod, named by an external issuer, is not of the namespace that has the same name here.
	if pod, domain, ok := ParsePodSubject(p.Subject); ok && c.domains[domain] != domainExternal {
		h.Targets, h.Namespaces[2] = append(h.Targets, podTarget(pod.Namespace, pod.Name)), pod.Namespace
	}
	return h
}

// Revoked reports whether an InstanceRevocation ends a token that names the party.
func (c *Catalog) Revoked(clientNamespace string, p Party) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.revokes(clientNamespace, p)
}

// RevokedPod reports whether an InstanceRevocation names the pod under any issuer that Lanyard runs.
func (c *Catalog) RevokedPod(pod PodID) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, e := range c.issuers {
		if i := e.value; i != nil && i.Managed() && c.revokes(pod.Namespace, Party{i.Descriptor.Issuer, pod.Subject(i.Descriptor.TrustDomain)}) {
			return true
		}
	}
	return false
}

func (c *Catalog) revokes(clientNamespace string, p Party) bool {
	if len(c.revoked) == 0 {
		return false
	}
	h := c.reach(clientNamespace, p)
	for _, target := range h.Targets {
		for _, r := range c.revoked[target] {
			if h.Includes(r) {
				return true
			}
		}
	}
	return false
}

// Revocation returns the resolved InstanceRevocation, or nil.
func (c *Catalog) Revocation(namespace, name string) *Revocation {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if ns := c.namespaces[namespace]; ns != nil {
		return ns.revocations[name].get()
	}
	return nil
}

// RevocationsIn returns those of a namespace that are in force.
func (c *Catalog) RevocationsIn(namespace string) map[Revocation]bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	inForce := map[Revocation]bool{}
	if ns := c.namespaces[namespace]; ns != nil {
		for _, e := range ns.revocations {
			if e.value != nil {
				inForce[*e.value] = true
			}
		}
	}
	return inForce
}

// Revocations returns all that are in force.
func (c *Catalog) Revocations() []Revocation {
	c.mu.RLock()
	defer c.mu.RUnlock()
	var all []Revocation
	for _, byRef := range c.revoked {
		for _, r := range byRef {
			all = append(all, r)
		}
	}
	return all
}
