package resolve

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

// ServedBy returns the Ready resources that a client serves at its own server, by identifier.
func (c *Catalog) ServedBy(client *Client) []*Resource {
	c.mu.RLock()
	defer c.mu.RUnlock()
	ns := c.namespaces[client.Namespace]
	if ns == nil {
		return nil
	}
	var found []*Resource
	for _, e := range ns.resources {
		if r := e.value; r != nil && r.Server.Ref.Name == client.Server.Ref.Name && r.ServedBy(client) && c.claims.ready(e) != nil {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(a, b *Resource) int { return strings.Compare(a.ID, b.ID) })
	return found
}

// resourceAttesters refuses an attester that signs by MAC: with its secret, any node could make attestations.
func (c *Catalog) resourceAttesters(refs []v1alpha1.AttesterRef, ns *namespace) ([]*Attester, *Problem) {
	attesters, p := c.attestersFor(refs, ns.labels)
	if at := slices.IndexFunc(attesters, func(a *Attester) bool { return a.MACSecret != "" }); at >= 0 {
		return nil, problem(v1alpha1.ReasonInvalidSpec,
			"spec.attesters[%d]: ClientAttester %s signs by MAC, and its secret is given to no node; name one with keys or x5c", at, refs[at].Name)
	}
	return attesters, p
}

// versionOf goes by the contents, since manifests outside a cluster have no generation.
func versionOf(tag string, spec *v1alpha1.ClientAttesterSpec) string {
	data, _ := json.Marshal(spec) // It was read from JSON.
	return fmt.Sprintf("%s/%.8x", tag, sha256.Sum256(data))
}
