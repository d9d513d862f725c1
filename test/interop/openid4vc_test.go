//go:build interop

package interop

import (
	"fmt"
	"slices"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/test/interop/node"
)

const openID4VCManifests = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec: {requireChallenge: %t}
---
apiVersion: lanyard.dev/v1alpha1
kind: ClientAttester
metadata: {name: wallet}
spec: {external: {keys: {jwks: %q}}}
---
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: wallet, namespace: shop}
spec: {authMethod: %s, attesters: [{name: wallet}]}
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec:
  resource: https://orders.shop.svc
  scopes: [read]
  access: [{clients: [{name: wallet}], requireInstance: false}]`

func TestOpenID4VCGetsTokensInBothModes(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		combined, required, fetch bool
		requests                  []string // the path of each, or its error
	}{
		"normal":                      {requests: []string{"/token"}},
		"normal, challenge fetched":   {required: true, fetch: true, requests: []string{"/challenge", "use_dpop_nonce", "/token"}},
		"normal, challenged":          {required: true, requests: []string{"use_attestation_challenge", "use_dpop_nonce", "/token"}},
		"combined":                    {combined: true, requests: []string{"/token"}},
		"combined, challenge fetched": {combined: true, required: true, fetch: true, requests: []string{"/challenge", "/token"}},
		"combined, challenged":        {combined: true, required: true, requests: []string{"use_attestation_challenge", "/token"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			attester, method := jwttest.NewKey(t, jwt.ES256), "attest_jwt_client_auth"
			if c.combined {
				method += "_dpop"
			}
			private, err := attester.Signer.Export()
			if err != nil {
				t.Fatal(err)
			}
			info := devtest.Start(t, fmt.Sprintf(openID4VCManifests, c.required, jwttest.JSON(t, attester.Set()), method)).Report().Info
			seen := node.Run[struct {
				Requests []string
				Sub      string
				Bound    bool
			}](t, node.Script{File: "openid4vc.mjs", CA: info.CA, Input: jwttest.Object{
				"issuer": info.AuthorizationServer, "clientID": info.Clients["shop/wallet"], "resource": "https://orders.shop.svc",
				"attesterKey": private, "combined": c.combined, "fetchChallenge": c.fetch,
			}})
			if !slices.Equal(seen.Requests, c.requests) || seen.Sub != info.Clients["shop/wallet"] || !seen.Bound {
				t.Errorf("got %+v, want the requests %v and a token for the client and its key", seen, c.requests)
			}
		})
	}
}
