package oauth_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func TestAnErrorHasTwoReaders(t *testing.T) {
	hidden, shown := oauth.Hidden(oauth.InvalidClient, "no", io.EOF), oauth.Errorf(oauth.InvalidGrant, "step: %w", io.EOF)
	for _, c := range []struct {
		err    *oauth.Error
		status int
		want   string
	}{
		{shown, 400, `{"error":"invalid_grant","error_description":"step: EOF"}`},
		{oauth.AsError(fmt.Errorf("wrapped: %w", hidden)), 401, `{"error":"invalid_client","error_description":"no"}`},
		{oauth.Recode(hidden, oauth.AccessDenied), 403, `{"error":"access_denied","error_description":"no"}`},
		{hidden.WithStatus(418), 418, `{"error":"invalid_client","error_description":"no"}`},
		{oauth.Recode(io.EOF, oauth.InvalidClient), 500, `{"error":"server_error","error_description":"internal error; the log has the cause"}`},
	} {
		if got, _ := json.Marshal(c.err); string(got) != c.want || c.err.HTTPStatus() != c.status || !errors.Is(c.err, io.EOF) {
			t.Errorf("%v: got %d %s", c.err, c.err.HTTPStatus(), got)
		}
	}
	for _, code := range []oauth.Code{oauth.UseDPoPNonce, oauth.TemporarilyUnavailable} {
		if got := oauth.Recode(oauth.Errorf(code, "x"), oauth.InvalidClient); got.Code != code {
			t.Errorf("%s became %s", code, got.Code)
		}
	}
}

func FuzzDescription(f *testing.F) {
	f.Add("a \"b\"\r\nSet-Cookie: \\é\xff")
	f.Add(strings.Repeat("é", 1000))
	allowed := regexp.MustCompile(`^[\x20\x21\x23-\x5b\x5d-\x7e]{0,600}$`) // RFC 6749, section 5.2
	f.Fuzz(func(t *testing.T, text string) {
		if got := oauth.Errorf(oauth.InvalidRequest, "%s", text).Description; !allowed.MatchString(got) {
			t.Errorf("got %q", got)
		}
	})
}

func TestParseScopes(t *testing.T) {
	for _, text := range []string{"a\tb", `a"`, `a\`, "é", "a\x7f"} {
		if _, err := oauth.ParseScopes(text); !errors.Is(err, oauth.ErrScopeSyntax) {
			t.Errorf("%q: %v", text, err)
		}
	}
	if got, err := oauth.ParseScopes("b  a B a"); got.String() != "B a b" {
		t.Errorf("got %q, %v", got, err)
	}
	if err := json.Unmarshal([]byte(`["a"]`), new(oauth.Scopes)); !errors.Is(err, oauth.ErrScopeSyntax) {
		t.Errorf("a list gave %v", err)
	}
}

func FuzzParseScopes(f *testing.F) {
	f.Add(" b a<&> b")
	f.Fuzz(func(t *testing.T, text string) {
		if scopes, err := oauth.ParseScopes(text); err == nil {
			var again oauth.Scopes
			if data, _ := json.Marshal(scopes); json.Unmarshal(data, &again) != nil || !slices.Equal(again, scopes) {
				t.Errorf("%q became %q", scopes, again)
			}
		}
	})
}

func TestScopesAreSets(t *testing.T) {
	random, all := rand.New(rand.NewPCG(1, 2)), strings.Fields("e d c b a")
	pick := func() (values []string) {
		for range random.IntN(6) {
			values = append(values, all[random.IntN(len(all))])
		}
		return values
	}
	for range 300 {
		x, y := pick(), pick()
		a, b := oauth.NewScopes(x...), oauth.NewScopes(y...)
		for _, v := range all {
			inX, inY := slices.Contains(x, v), slices.Contains(y, v)
			if a.Union(b).Has(v) != (inX || inY) || a.Intersect(b).Has(v) != (inX && inY) || a.Without(b).Has(v) != (inX && !inY) || a.Has(v) != inX {
				t.Fatalf("%v and %v disagree on %s", x, y, v)
			}
		}
	}
}

func TestConfirmation(t *testing.T) {
	key, certificate := oauth.Confirmation{KeyThumbprint: "k"}, oauth.Confirmation{CertificateThumbprint: "k"}
	both := oauth.Confirmation{KeyThumbprint: "k", CertificateThumbprint: "k"}
	for _, c := range []struct {
		bound, proved oauth.Confirmation
		want          bool
	}{
		{key, key, true}, {certificate, both, true}, {key, certificate, false}, {both, key, false},
		{key, oauth.Confirmation{KeyThumbprint: "K"}, false}, {oauth.Confirmation{}, oauth.Confirmation{}, false},
	} {
		if c.bound.ProvedBy(c.proved) != c.want {
			t.Errorf("%+v", c)
		}
	}
	if key.Scheme() != "DPoP" || certificate.Scheme() != "Bearer" {
		t.Errorf("the schemes are %s and %s", key.Scheme(), certificate.Scheme())
	}
}

func TestMetadataURL(t *testing.T) { // RFC 8414, section 3.1
	for path, want := range map[string]string{"": "", "/": "", "/a/b/": "/a/b", "/a%2Fb": "/a%2Fb"} {
		if got, err := oauth.MetadataURL("https://as.test" + path); err != nil || got.String() != "https://as.test/.well-known/oauth-authorization-server"+want {
			t.Errorf("%s: got %s, %v", path, got, err)
		}
	}
}

func TestSecrets(t *testing.T) {
	secret := oauth.NewSecret()
	hash := oauth.HashSecret(secret)
	if len(secret) != 43 || !oauth.SecretMatches(secret, hash) {
		t.Error("a new secret is short, or does not match its hash")
	}
	for wrong, hash := range map[string]string{oauth.NewSecret(): hash, hash: hash, "": oauth.HashSecret(""), secret: ""} {
		if oauth.SecretMatches(wrong, hash) {
			t.Errorf("%q matches %q", wrong, hash)
		}
	}
	if got := oauth.HashSecret("x"); got != "sha256:2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881" {
		t.Errorf("the stored form has changed: %s", got)
	}
}
