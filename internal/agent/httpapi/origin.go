package httpapi

import (
	"context"
	"errors"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

func serveOrigin(ops *Operations, r *request) (any, error) {
	target, err := uri.Parse(take(r.form, "url"))
	if err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "url: %w", err)
	}
	if err := noOthers(r.form, "origin takes url and client"); err != nil {
		return nil, err
	}
	return hold(r, func(ctx context.Context) (any, error) {
		c, err := ops.Identity.KnownClient(r.client)
		if errors.Is(err, identity.ErrUnknown) || isRevocation(err) {
			c, err = ops.Identity.Client(ctx, r.client)
		}
		if isRevocation(err) {
			return nil, err
		}
		// A pod with no usable client asks as the zero Client, and the issuer judges it. Its lack of a client is never the
		// answer, since a proxy takes a refusal here to mean that the pod may call nobody.
		origin, err := ops.Calls.Routes.LocateOrigin(ctx, c, target)
		return workload.Location{Origin: origin}, err
	})
}
