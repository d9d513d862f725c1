package accesstoken_test

import (
	"errors"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

type object = jwttest.Object

func TestVerify(t *testing.T) {
	const now = 1_800_000_000
	key := jwttest.NewKey(t, jwt.ES256)
	good := object{
		"iss": "https://as.test", "sub": "s", "aud": "api", "exp": now + 300, "iat": now, "jti": "j", "client_id": "c",
		"scope": "b a", "cnf": object{"jkt": "k"}, "act": object{"iss": "i", "sub": "agent"},
	}
	type change struct {
		header, claims object
		want           error
	}
	cases := map[string]change{
		"good":                {},
		"an ID token":         {header: object{"typ": "JWT"}, want: jwt.ErrType},
		"unsigned":            {header: object{"alg": "none"}, want: jwt.ErrAlgorithm},
		"an unknown key":      {header: object{"kid": "x"}, want: jwt.ErrUnknownKey},
		"another issuer":      {claims: object{"iss": "https://as.test/"}, want: accesstoken.ErrIssuer},
		"expired":             {claims: object{"exp": now - 60}, want: jwt.ErrExpired},
		"scope is a list":     {claims: object{"scope": []string{"a"}}, want: oauth.ErrScopeSyntax},
		"cnf is text":         {claims: object{"cnf": "k"}, want: jwt.ErrClaimSyntax},
		"an incomplete actor": {claims: object{"act": object{"sub": "s"}}, want: actor.ErrIncomplete},
	}
	for _, name := range []string{"iss", "sub", "aud", "exp", "iat", "jti", "client_id"} { // RFC 9068, section 2.2
		cases["no "+name] = change{claims: object{name: nil}, want: jwt.ErrMissingClaim}
	}
	for name, c := range cases {
		token := jwttest.Parse(t, key.Sign(object{"typ": "at+jwt"}.With(c.header), good.With(c.claims)))
		got, err := accesstoken.Verify(token, key.Set(), "https://as.test", time.Unix(now, 0))
		if !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		} else if err == nil && (got.Scope.String() != "a b" || got.Key.KeyThumbprint != "k" || got.Actors.Actors()[0].Subject != "agent") {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
