package authcode_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
)

func TestCheckRedirectURI(t *testing.T) {
	for _, good := range []string{
		"https://app.test/cb", "https://app.test/cb?tenant=a", "http://127.0.0.1/cb", "http://[::1]:8080/cb", "http://localhost:3000", "com.example.app:/cb",
	} {
		if err := authcode.CheckRedirectURI(good); err != nil {
			t.Errorf("%s: %v", good, err)
		}
	}
	for _, bad := range []string{
		"", "/cb", "//app.test/cb", "https:///cb", "https:app.test", "http://app.test/cb", "http://127.0.0.1.app.test/", "http://localhost@app.test/",
		"https://app.test/cb#", "https://user@app.test/", "https://*.app.test/", `https://app.test\.evil.test/`, "https://аpp.test/", "https://app.test/a b",
		"javascript:alert(1)", "JavaScript://a.b/%0aalert(1)", "data:text/html,a.b", "file:///a.b", "https://app.test/?iss=x", "https://app.test/?code=x",
		"https://app.test/" + strings.Repeat("a", 2048),
	} {
		if err := authcode.CheckRedirectURI(bad); !errors.Is(err, authcode.ErrRedirectSyntax) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}

func TestRedirectMatchesExactlyButForALoopbackPort(t *testing.T) {
	registered := []string{"https://app.test/cb", "http://127.0.0.1/cb", "http://[::1]:1/cb", "https://localhost/cb"}
	for requested, matches := range map[string]bool{
		"https://app.test/cb": true, "http://127.0.0.1/cb": true, "http://127.0.0.1:49152/cb": true, "http://[::1]:2/cb": true, "http://[::1]/cb": true,
		"": false, "https://APP.test/cb": false, "https://app.test:443/cb": false, "https://app.test/cb/": false, "https://app.test/cb?a": false,
		"http://localhost:1/cb": false, "https://localhost:1/cb": false, "http://127.0.0.1:1/cb/../x": false, "http://127.0.0.1:1/cb#x": false,
		"http://127.0.0.1:1@evil.test/cb": false, "http://127.0.0.1:99999/cb": false, "http://127.0.0.1:1.evil.test/cb": false,
	} {
		if got, err := authcode.Redirect(registered, requested); errors.Is(err, authcode.ErrRedirectURI) == matches || (matches && got != requested) {
			t.Errorf("%q: got %q, %v", requested, got, err)
		}
	}
	if got, err := authcode.Redirect(registered[:1], ""); got != registered[0] {
		t.Errorf("with one registered and none named: %q, %v", got, err)
	}
}

func TestCheckVerifier(t *testing.T) {
	for verifier, want := range map[string]error{
		strings.Repeat("a", 43): nil, strings.Repeat("~", 128): nil,
		strings.Repeat("a", 42): authcode.ErrVerifier, strings.Repeat("a", 129): authcode.ErrVerifier, strings.Repeat("+", 43): authcode.ErrVerifier,
	} {
		if err := authcode.CheckVerifier(verifier, authcode.Challenge(verifier)); !errors.Is(err, want) {
			t.Errorf("%s: got %v", verifier, err)
		}
	}
}
