package jwt_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

func TestRegisteredClaims(t *testing.T) {
	const now = 1_800_000_000
	key := jwttest.NewKey(t, jwt.ES256)
	check := func(changes object) error {
		var c jwt.Registered
		raw := key.Sign(nil, object{"iss": "i", "sub": "s", "aud": "us", "iat": now, "exp": now + 60, "jti": "j"}.With(changes))
		if err := jwttest.Parse(t, raw).Claims(&c); err != nil {
			return err
		}
		return errors.Join(c.Require("iss", "sub", "aud", "jti"), c.CheckTimes(time.Unix(now, 0)), c.CheckLifetime(time.Unix(now, 0)), c.CheckAudience("us", ""))
	}
	for name, c := range map[string]struct {
		changes object
		want    error
	}{
		"good":                       {nil, nil},
		"no iss":                     {object{"iss": nil}, jwt.ErrMissingClaim},
		"SUB for sub":                {object{"sub": nil, "SUB": "s"}, jwt.ErrMissingClaim},
		"empty jti":                  {object{"jti": ""}, jwt.ErrMissingClaim},
		"empty aud":                  {object{"aud": []string{}}, jwt.ErrMissingClaim},
		"no exp":                     {object{"exp": nil}, jwt.ErrMissingClaim},
		"sub is a number":            {object{"sub": 1}, jwt.ErrClaimSyntax},
		"aud is a number":            {object{"aud": 1}, jwt.ErrClaimSyntax},
		"exp is text":                {object{"exp": "1800000060"}, jwt.ErrClaimSyntax},
		"exp is null":                {object{"exp": null}, jwt.ErrClaimSyntax},
		"exp is negative":            {object{"exp": -1}, jwt.ErrClaimSyntax},
		"nbf would overflow":         {object{"nbf": 1e19}, jwt.ErrClaimSyntax},
		"exp has a fraction":         {object{"exp": now + 0.5}, nil},
		"expired within the skew":    {object{"exp": now - 59}, nil},
		"expired":                    {object{"exp": now - 60}, jwt.ErrExpired},
		"early within the skew":      {object{"nbf": now + 60, "iat": now + 60}, nil},
		"nbf is ahead":               {object{"nbf": now + 61}, jwt.ErrNotYetValid},
		"iat is ahead":               {object{"iat": now + 61}, jwt.ErrFuture},
		"an hour":                    {object{"exp": now + 3600}, nil},
		"over an hour":               {object{"exp": now + 3601}, jwt.ErrLifetime},
		"over an hour with no iat":   {object{"exp": now + 3661, "iat": nil}, jwt.ErrLifetime},
		"among several audiences":    {object{"aud": []string{"them", "us"}}, nil},
		"aud in another letter case": {object{"aud": "US"}, jwt.ErrAudience},
		"aud is the empty string":    {object{"aud": ""}, jwt.ErrAudience},
	} {
		if err := check(c.changes); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if text := check(object{"exp": now - 3600}).Error(); !strings.Contains(text, "07:00:00Z") || !strings.Contains(text, "08:00:00Z") || !strings.Contains(text, "60 s") {
		t.Errorf("a clock error must name both times and the limit: %s", text)
	}
}

func TestCheckIdentifier(t *testing.T) {
	for _, id := range []string{"", " a", "a\u00a0", "a\nb", "a\x00", "a\u0085b", "a\ufffd", "a\xff", strings.Repeat("a", 2049)} {
		if err := jwt.CheckIdentifier(id); !errors.Is(err, jwt.ErrIdentifier) {
			t.Errorf("%.20q: %v", id, err)
		}
	}
	if err := jwt.CheckIdentifier("Zoë Müller"); err != nil {
		t.Error(err)
	}
}
