package keysource

import (
	"errors"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestKeysThatAreNotFetchedAreTriedOnce(t *testing.T) {
	tries := 0
	_, err := Verify(Public{}, func(public Public) (svid.Bundle, error) {
		tries++
		bundle, err := public.Find(t.Context(), nil, resolve.Keys{Inline: jwt.KeySet{}}, "", oauth.InvalidClient, "the client")
		return bundle, errors.Join(err, jwt.ErrSignature)
	})
	if tries != 1 || !errors.Is(err, jwt.ErrSignature) {
		t.Errorf("got %v after %d tries", err, tries)
	}
}
