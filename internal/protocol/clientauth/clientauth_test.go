package clientauth_test

import (
	"errors"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/clientauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

type object = jwttest.Object

const (
	now            = 1_800_000_000
	client, server = "https://app.test/c", "https://as.test"
)

func TestVerify(t *testing.T) { // RFC 7523, section 3
	key, audiences := jwttest.NewKey(t, jwt.ES256), []string{server, server + "/token"}
	good := object{"iss": client, "sub": client, "aud": server + "/token", "exp": now + 60, "jti": "j"}
	for name, c := range map[string]struct {
		header, claims object
		want           error
	}{
		"good":                  {},
		"an instance assertion": {header: object{"typ": "client-instance+jwt"}, want: jwt.ErrType},
		"an unknown key":        {header: object{"kid": "x"}, want: jwt.ErrUnknownKey},
		"no jti":                {claims: object{"jti": nil}, want: jwt.ErrMissingClaim},
		"no aud":                {claims: object{"aud": nil}, want: jwt.ErrMissingClaim},
		"by another":            {claims: object{"iss": "x"}, want: clientauth.ErrNotClient},
		"about another":         {claims: object{"sub": "x"}, want: clientauth.ErrNotClient},
		"for another as well":   {claims: object{"aud": []string{server, "x"}}, want: jwt.ErrAudience},
		"expired":               {claims: object{"exp": now - 60}, want: jwt.ErrExpired},
		"too long a life":       {claims: object{"exp": now + 7200}, want: jwt.ErrLifetime},
	} {
		if _, err := clientauth.Verify(jwttest.Parse(t, key.Sign(c.header, good.With(c.claims))), key.Set(), client, audiences, time.Unix(now, 0)); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	minted, _ := clientauth.Mint(key.Signer, client, server, time.Minute, time.Unix(now, 0))
	if claims, err := clientauth.Verify(jwttest.Parse(t, minted), key.Set(), client, audiences, time.Unix(now, 0)); err != nil || claims.Expiry != now+60 {
		t.Errorf("a minted one gave %+v, %v", claims, err)
	}
}

func TestVerifySVID(t *testing.T) {
	key := jwttest.NewKey(t, jwt.ES256)
	allowed, _ := svid.ParsePattern("spiffe://td.test/app")
	for want, changes := range map[error]object{
		nil: nil, jwt.ErrAudience: {"aud": []string{server, "x"}}, svid.ErrOutside: {"sub": "spiffe://td.test/x"}, jwt.ErrLifetime: {"exp": now + 7200},
	} {
		token := jwttest.Parse(t, key.Sign(nil, object{"sub": "spiffe://td.test/app", "aud": server, "exp": now}.With(changes)))
		if err := clientauth.VerifySVID(token, svid.Bundle{JWTKeys: key.Set()}, allowed, server, time.Unix(now, 0)); !errors.Is(err, want) {
			t.Errorf("%v: got %v, want %v", changes, err, want)
		}
	}
}
