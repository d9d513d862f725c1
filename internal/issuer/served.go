package issuer

import (
	"net/http"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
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
		Attesters: map[string]issuerapi.Attester{},
	}
	for _, r := range resources {
		served := issuerapi.ServedResource{ID: r.ID, Scopes: r.Scopes, Online: r.Online, AllowBearer: r.AllowBearer}
		for _, l := range r.Locations {
			served.URLs = append(served.URLs, l.String())
		}
		for _, a := range r.Attesters {
			served.Attesters = append(served.Attesters, a.Ref.Name)
			serving.Attesters[a.Ref.Name] = issuerapi.Attester{
				Version: a.Version, KeysURL: a.KeysURL, TrustAnchors: a.TrustAnchors, Leaf: a.Leaf, MaxAge: a.MaxAge,
			}
		}
		serving.Resources = append(serving.Resources, served)
	}
	return serving
}

func (i *Issuer) attesterKeys(r *http.Request, request issuerapi.AttesterKeysRequest) (jwt.KeySet, error) {
	_, client, err := i.clientFor(r, request.Client)
	if err != nil {
		return nil, err
	}
	for _, resource := range i.Catalog.ServedBy(client) {
		for _, a := range resource.Attesters {
			if a.Ref.Name == request.Attester && !a.Keys.IsZero() {
				return i.keysOf(r, a, request.KeyID)
			}
		}
	}
	return nil, oauth.Errorf(oauth.InvalidTarget, "no resource that this client serves has a ClientAttester of that name with keys")
}

func (i *Issuer) keysOf(r *http.Request, a *resolve.Attester, kid string) (jwt.KeySet, error) {
	switch {
	case a.Keys.Inline != nil:
		return a.Keys.Inline, nil
	case a.Keys.Remote.URL != "":
		bundle, err := i.fetcher.Keys(r.Context(), a.Keys.Remote, kid)
		if err != nil {
			return nil, oauth.Hidden(oauth.TemporarilyUnavailable, "the keys of ClientAttester "+a.Ref.Name+" could not be fetched", err)
		}
		return bundle.JWTKeys, nil
	}
	published := i.Catalog.Published(a.Keys.Published)
	if len(published) == 0 {
		return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "the operator has not made the keys of ClientAttester %s yet", a.Ref.Name)
	}
	return published, nil
}
