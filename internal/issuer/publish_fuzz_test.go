package issuer

import (
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// A document has one path, so no cache can be led to hold it under another's.
func FuzzParsePublicPath(f *testing.F) {
	for _, seed := range []string{"/clients/shop/jwks.json", "/clients/shop/web/jwks.json", "/issuers/default/jwks.json", "/attesters/a/b"} {
		f.Add(seed)
	}
	prefixes := map[string]string{
		v1alpha1.KindOAuthClient: resolve.ClientsPath, v1alpha1.KindInstanceIssuer: resolve.IssuersPath, v1alpha1.KindClientAttester: resolve.AttestersPath,
	}
	f.Fuzz(func(t *testing.T, path string) {
		ref, wantKeys := parsePublicPath(path)
		if ref.Kind == "" || !strings.HasPrefix(path, "/") { // net/http gives no other.
			return
		}
		own := prefixes[ref.Kind] + ref.Name
		if ref.Kind == v1alpha1.KindOAuthClient {
			own = prefixes[ref.Kind] + ref.Namespace + "/" + ref.Name
		}
		if wantKeys {
			own += resolve.KeysSuffix
		}
		if own != path {
			t.Errorf("%q is taken for %q", path, own)
		}
	})
}
