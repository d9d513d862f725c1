//go:build e2e

package e2e

import "testing"

func TestRefusalsGiveTheReason(t *testing.T) {
	t.Parallel()
	shop := newShop(t)
	checkout := shop.run(t, "checkout", "checkout")
	checkout.firstAnswer(t, "main").must(t, succeeded)

	t.Run("a scope beyond policy", func(t *testing.T) {
		checkout.call(t, tokenRequest(shop.orders(), "orders.write")).must(t, refused("invalid_scope", "orders.write"))
	})

	t.Run("a pod that no client selects", func(t *testing.T) {
		shop.run(t, "stranger", "stranger").firstAnswer(t, "main").must(t, refused("unauthorized_client", "no OAuthClient", "stranger"))
	})

	t.Run("another namespace's pod", func(t *testing.T) {
		other := newNamespace(t)
		twin := other.run(t, "checkout", "checkout")
		twin.call(t, tokenRequest(shop.orders())).must(t, refused("unauthorized_client", "no OAuthClient", string(other)))

		// A client of the same name makes it no more welcome.
		other.apply(t, oauthClient("checkout"))
		twin.callUntil(t, tokenRequest(shop.orders()), refused("invalid_target", "access"))
	})
}
