package resolve

import (
	"slices"
	"strings"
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
