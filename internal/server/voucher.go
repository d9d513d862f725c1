package server

import (
	"cmp"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
)

// voucher is the scope of a descriptor, for which a consent is given (CIA 8.4). The zero value stands for no instance.
type voucher struct {
	Issuer      string `json:"issuer,omitempty"`
	TrustDomain string `json:"trustDomain,omitempty"`
}

func voucherOf(d instance.Descriptor) voucher {
	domain, _, _ := strings.Cut(strings.TrimPrefix(d.SPIFFEID, "spiffe://"), "/")
	return voucher{Issuer: d.Issuer, TrustDomain: cmp.Or(d.TrustDomain, domain)}
}

// voucher returns that of the caller's instance.
func (c *call) voucher() voucher {
	for _, d := range c.client.Document.InstanceIssuers {
		if c.instance != nil && d.Issuer == c.instance.Issuer() {
			return voucherOf(d)
		}
	}
	return voucher{}
}

// consentScope is a consent's client and vouchers, as digests that are short enough for every token to carry.
type consentScope struct {
	Client   string   `json:"client"`
	Vouchers []string `json:"vouchers"`
}

func shortDigest(parts ...string) string { return signin.MAC("", parts...)[:22] }

func scopeOfConsent(clientID string, vouchers []voucher) *consentScope {
	scope := &consentScope{Client: shortDigest(clientID)}
	for _, v := range vouchers {
		scope.Vouchers = append(scope.Vouchers, shortDigest(v.Issuer, v.TrustDomain))
	}
	return scope
}

// checkVoucher keeps an exchange from bringing a consent to an instance of the same client that it does not cover.
// Other clients act on it as far as policy lets them.
func (c *call) checkVoucher(scope *consentScope) error {
	if scope == nil || c.instance == nil || scope.Client != shortDigest(c.client.ID) {
		return nil
	}
	if v := c.voucher(); !slices.Contains(scope.Vouchers, shortDigest(v.Issuer, v.TrustDomain)) {
		return oauth.Errorf(oauth.InvalidGrant, "the token cannot be issued: %w", ErrNotConsented)
	}
	return nil
}
