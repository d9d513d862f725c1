package httpapi

import (
	"context"

	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// withoutClient answers for a pod that has no usable client, and reports false if the call needs one. Its lookups go by
// the zero identity.Client.
type withoutClient func(context.Context) (answer any, ok bool)

// asCaller is like asClient, but lets a pod with no usable client make the calls that need no token: those to a
// resource in Audit mode, and to a URL that is not declared.
func asCaller(ops *Operations, r *request, tokenless withoutClient, operation func(context.Context, identity.Client) (any, error)) (any, error) {
	return hold(r, func(ctx context.Context) (any, error) {
		c, err := ops.Identity.KnownClient(r.client)
		// A known refusal is rechecked last, or each call that needs no token would ask the issuer about the pod.
		recheck := upstream.Refused(err)
		if err != nil && !recheck {
			c, err = ops.Identity.Client(ctx, r.client)
		}
		if upstream.Refused(err) && !isRevocation(err) {
			if answer, ok := tokenless(ctx); ok {
				return answer, nil
			}
		}
		if recheck {
			c, err = ops.Identity.Client(ctx, r.client)
		}
		if err != nil {
			return nil, err
		}
		return operation(ctx, c)
	})
}

// isRevocation reports whether an error says that the pod is revoked.
func isRevocation(err error) bool {
	return err != nil && oauth.AsError(err).Reason == issuerapi.ReasonRevoked
}
