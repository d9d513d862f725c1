package outbound

import (
	"context"
	"errors"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/tokens"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// Destination says what a request that names no client is for. The first of its fields that points to a server decides.
type Destination struct {
	// Resources are the identifiers that the request names.
	Resources []string
	// URL is that of the call, or zero.
	URL uri.Location
}

// MayChoose reports whether the pod may have several clients.
func (o *Calls) MayChoose() bool {
	pod, err := o.Pod.KnownIdentity()
	return errors.Is(err, identity.ErrUnknown) || (err == nil && len(pod.Clients) > 1)
}

// ChooseClient names the pod's one client at the server of a destination. It names none if that leaves any doubt, and
// fails only if the issuer cannot tell now.
func (o *Calls) ChooseClient(ctx context.Context, to Destination) (string, error) {
	pod, err := identity.Recheck(ctx, o.Pod, o.Pod.KnownIdentity)
	if err != nil || len(pod.Clients) < 2 {
		return "", unlessRefused(err)
	}
	if at := slices.IndexFunc(pod.Clients, isRevoked); at >= 0 { // Its refusal is the answer, whatever the destination.
		return pod.Clients[at].Name, nil
	}
	alone := issuerapi.AloneAtServer(pod.Clients, func(c issuerapi.Client) string { return c.Server.Issuer })
	if len(alone) == 0 {
		return "", nil
	}
	var names []string
	for _, resource := range to.Resources {
		target, err := uri.Parse(resource)
		if err != nil {
			continue
		}
		name, declared, err := o.clientAt(ctx, alone, target)
		if err != nil {
			return "", unlessRefused(err)
		}
		if declared && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	switch {
	case len(names) == 1:
		return names[0], nil
	case len(names) > 1 || to.URL == uri.Location{}:
		return "", nil
	}
	name, _, err := o.clientAt(ctx, alone, to.URL)
	return name, unlessRefused(err)
}

// clientAt names the client for a URL, if it is one of those that are alone at their server, and reports whether any
// resource is declared there.
func (o *Calls) clientAt(ctx context.Context, alone []issuerapi.Client, target uri.Location) (name string, declared bool, err error) {
	owners, declared, err := o.Routes.Owners(ctx, o.usableByServer(), target)
	if err != nil || !declared {
		return "", false, err
	}
	if len(owners) == 1 && slices.ContainsFunc(alone, func(c issuerapi.Client) bool { return c.Name == owners[0].Name }) {
		return owners[0].Name, true, nil
	}
	// The resource may be that of a client which cannot ask for its routes, and whose refusal says why.
	if at := slices.IndexFunc(alone, func(c issuerapi.Client) bool { return c.Refusal != nil }); owners == nil && at >= 0 {
		return alone[at].Name, true, nil
	}
	return "", true, nil
}

// usableByServer returns one usable client for each server at which the pod has any.
func (o *Calls) usableByServer() []identity.Client {
	pod, err := o.Pod.KnownIdentity()
	if err != nil {
		return nil
	}
	var usable []identity.Client
	for _, described := range pod.Clients {
		if slices.ContainsFunc(usable, func(c identity.Client) bool { return c.Server.Issuer == described.Server.Issuer }) {
			continue
		}
		if c, err := o.Pod.KnownClient(described.Name); err == nil {
			usable = append(usable, c)
		}
	}
	return usable
}

func isRevoked(c issuerapi.Client) bool {
	return c.Refusal != nil && c.Refusal.Reason == issuerapi.ReasonRevoked
}

// unlessRefused drops a refusal, which the request then meets in its own words when it goes on with no client named.
func unlessRefused(err error) error {
	if upstream.Refused(err) {
		return nil
	}
	return err
}

// KeyHolder names the client whose key an access token shows that it is bound to, or none. It refuses a token that shows
// another key than that of a client which is named.
func (o *Calls) KeyHolder(named, accessToken string) (string, error) {
	thumbprint := tokens.BoundKey(accessToken)
	if thumbprint == "" {
		return named, nil
	}
	holder, held := o.Pod.ClientWithKey(thumbprint)
	if named == "" || (held && holder.Name == named) {
		return holder.Name, nil
	}
	switch _, err := o.Pod.KnownClient(named); {
	case err != nil: // That refusal goes first.
		return named, nil
	case held:
		return "", oauth.Errorf(oauth.InvalidRequest,
			"access_token is bound to the pod's key for OAuthClient %s, and not for %s: leave the parameter client out", holder.Name, named)
	}
	return "", oauth.Errorf(oauth.InvalidRequest,
		"access_token is not bound to the pod's key for OAuthClient %s: it is another pod's, or that key has been replaced", named)
}
