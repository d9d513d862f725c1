//go:build e2e

package e2e

import (
	"testing"

	"github.com/go-jose/go-jose/v4/jwt"
)

// It does what a server does that knows nothing but the client ID.
func TestAssertionVerifiesWithThePublishedDocument(t *testing.T) {
	t.Parallel()
	ns := newShop(t)
	p := ns.run(t, "checkout", "checkout")
	assertion := result[struct{ Assertion string }](t, p.call(t, postForm(socket+"/v1/assertion", nil))).Assertion

	document := result[struct {
		ClientID string `json:"client_id"`
		Issuers  []struct {
			Issuer  string `json:"issuer"`
			JWKSURI string `json:"jwks_uri"`
		} `json:"instance_issuers"`
	}](t, p.call(t, get(ns.clientID("checkout"))))
	if document.ClientID != ns.clientID("checkout") || len(document.Issuers) != 1 {
		t.Fatalf("the document is %+v", document)
	}

	issuer := document.Issuers[0]
	c := p.verify(t, assertion, "client-instance+jwt", issuer.JWKSURI,
		jwt.Expected{Issuer: issuer.Issuer, Subject: p.subject(), AnyAudience: jwt.Audience{serverURL}})
	if c.ClientID != document.ClientID {
		t.Errorf("client_id is %q", c.ClientID)
	}
	if token := p.checkToken(t, p.firstAnswer(t, "main"), ns.orders()); c.Confirmation != token.Confirmation {
		t.Errorf("the assertion is bound to %v, but the pod's key is %v", c.Confirmation, token.Confirmation)
	}
}
