package httpapi

import (
	"context"

	"github.com/lanyard-oauth/lanyard/internal/agent/outbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// chooseClient gives a request that names no client the one that follows from its destination, if the pod has several.
func chooseClient(ops *Operations, r *request, to outbound.Destination) (err error) {
	if r.client == "" && ops.Calls.MayChoose() {
		r.client, err = hold(r, func(ctx context.Context) (string, error) { return ops.Calls.ChooseClient(ctx, to) })
	}
	return err
}

// chooseHolder is like chooseClient, for a request that brings its access token. The key that the token shows goes first.
func chooseHolder(ops *Operations, r *request, accessToken string, target uri.Location) (err error) {
	if r.client, err = ops.Calls.KeyHolder(r.client, accessToken); err != nil {
		return err
	}
	return chooseClient(ops, r, outbound.Destination{URL: target})
}
