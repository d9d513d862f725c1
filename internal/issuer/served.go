package issuer

import (
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// serving is nil for a client that serves nothing.
func (i *Issuer) serving(client *resolve.Client) *issuerapi.Serving {
	resources := i.Catalog.ServedBy(client)
	if len(resources) == 0 {
		return nil
	}
	settings := i.Catalog.Settings()
	serving := &issuerapi.Serving{
		MaxDepth: client.Server.MaxDelegationDepth, ClusterDomain: settings.ClusterDomain, ClientPrefix: settings.IdentityURL + resolve.ClientsPath,
	}
	for _, r := range resources {
		served := issuerapi.ServedResource{ID: r.ID, Scopes: r.Scopes, Online: r.Online, AllowBearer: r.AllowBearer}
		for _, l := range r.Locations {
			served.URLs = append(served.URLs, l.String())
		}
		serving.Resources = append(serving.Resources, served)
	}
	return serving
}
