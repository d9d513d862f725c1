package issuer

import (
	"net/http"

	"github.com/lanyard-oauth/lanyard/internal/catalog"
	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// describeServing describes the resources whose servedBy names a client that selects a pod. It is nil if there are none.
func describeServing(view *catalog.View, namespace string, s resolve.Selection) *issuerapi.Serving {
	assigned := view.AssignedTo(namespace, s.Name)
	if len(assigned) == 0 {
		return nil
	}
	settings := view.Settings()
	serving := &issuerapi.Serving{
		ClusterDomain: settings.ClusterDomain,
		ClientPrefix:  settings.IdentityURL + resolve.ClientsPath,
		Attesters:     map[string]issuerapi.Attester{},
	}
	closed := view.Closed(namespace, s.Name)
	ready := map[resolve.Ref]bool{}
	if s.Client != nil {
		serving.MaxDepth = s.Client.Server.MaxDelegationDepth
		served := view.ServedBy(s.Client)
		serving.DNSNames = certificateNames(view, served)
		for _, r := range served {
			if !closed.Whole[r.Ref] {
				ready[r.Ref] = true
				addServed(serving, r)
			}
		}
	}
	for _, declared := range assigned {
		if !ready[declared.Ref] {
			audit := declared.Audit && !closed.Whole[declared.Ref] // The paths that are closed were enforced.
			serving.NotReady = append(serving.NotReady, issuerapi.NotReadyResource{ID: declared.ID, URLs: urlsOf(declared.Locations), Audit: audit})
		}
		for _, l := range declared.Locations {
			serving.OutsideHosts = append(serving.OutsideHosts, view.OutsideNames(l.Host)...)
		}
	}
	for _, l := range closed.Paths {
		serving.NotReady = append(serving.NotReady, issuerapi.NotReadyResource{ID: l.String(), URLs: []string{l.String()}})
	}
	return serving
}

// addServed adds a Ready resource, with its attesters.
func addServed(serving *issuerapi.Serving, r *resolve.Resource) {
	served := issuerapi.ServedResource{ID: r.ID, URLs: urlsOf(r.Locations), Scopes: r.Scopes, Online: r.Online, AllowBearer: r.AllowBearer}
	served.Audit = r.Audit
	served.Routes = r.Routes.Routes()
	for _, a := range r.Attesters {
		served.Attesters = append(served.Attesters, a.Ref.Name)
		serving.Attesters[a.Ref.Name] = issuerapi.Attester{
			Version: a.Version, KeysURL: a.KeysURL, TrustAnchors: a.TrustAnchors, Leaf: a.Leaf, MaxAge: a.MaxAge,
		}
	}
	serving.Resources = append(serving.Resources, served)
}

func urlsOf(locations []uri.Location) []string {
	urls := make([]string, len(locations))
	for n, l := range locations {
		urls[n] = l.String()
	}
	return urls
}

func (i *Issuer) attesterKeys(r *http.Request, request issuerapi.AttesterKeysRequest) (jwt.KeySet, error) {
	c, client, err := i.clientFor(r, request.Client)
	if err != nil {
		return nil, err
	}
	for _, resource := range c.view.ServedBy(client) {
		for _, a := range resource.Attesters {
			if a.Ref.Name == request.Attester && !a.Keys.IsZero() {
				return i.keysOf(r, c.view, a, request.KeyID)
			}
		}
	}
	return nil, oauth.Errorf(oauth.InvalidTarget, "no resource that this client serves has a ClientAttester of that name with keys")
}

func (i *Issuer) keysOf(r *http.Request, view *catalog.View, a *resolve.Attester, kid string) (jwt.KeySet, error) {
	switch {
	case a.Keys.Inline != nil:
		return a.Keys.Inline, nil
	case a.Keys.Remote.URL != "":
		bundle, err := i.fetcher.Keys(r.Context(), a.Keys.Remote, kid)
		if err != nil {
			return nil, fetch.Refusal(oauth.InvalidTarget, "the keys of ClientAttester "+a.Ref.Name, a.Keys.Remote.Policy, err)
		}
		return bundle.JWTKeys, nil
	}
	published := view.Published(a.Keys.Published)
	if len(published) == 0 {
		return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "the operator has not made the keys of ClientAttester %s yet", a.Ref.Name)
	}
	return published, nil
}
