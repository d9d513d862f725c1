package svid_test

import (
	"crypto/x509"
	"errors"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

type object = jwttest.Object

const id = "spiffe://td.test/app/1"

func pattern(t *testing.T, text string) svid.Pattern {
	t.Helper()
	p, err := svid.ParsePattern(text)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestPattern(t *testing.T) {
	for _, text := range []string{"", "https://td.test/a", "spiffe://td.test/a*", "spiffe://td.test/*/a", "spiffe://*", "spiffe://td.test/a/"} {
		if _, err := svid.ParsePattern(text); !errors.Is(err, svid.ErrID) {
			t.Errorf("%q: %v", text, err)
		}
	}
	for subject, want := range map[string]error{
		id: nil, id + "/2": nil,
		"spiffe://td.test/app": svid.ErrOutside, "spiffe://td.test/apple/1": svid.ErrOutside, "spiffe://td.test/APP/1": svid.ErrOutside,
		"spiffe://td.test.x/app/1": svid.ErrOutside, "spiffe://TD.test/app/1": svid.ErrID, "spiffe://td.test/app/../x": svid.ErrID,
		"spiffe://td.test/app/%31": svid.ErrID, "spiffe://td.test/app/*": svid.ErrID,
	} {
		if err := pattern(t, "spiffe://td.test/app/*").Check(subject); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", subject, err, want)
		}
	}
	if exact := pattern(t, id); exact.Check(id) != nil || exact.Check(id+"/2") == nil || (svid.Pattern{}).Check(id) == nil {
		t.Error("an exact pattern must match one ID, and the zero one none")
	}
}

func TestParseBundle(t *testing.T) { // Trust Domain and Bundle, section 4
	ca, key := jwttest.NewCA(t), jwttest.NewKey(t, jwt.ES256)
	good := ca.Bundle(key)["keys"].([]object)
	ignored := []object{{"kty": "future", "use": "jwt-svid", "kid": "a"}, key.JWK(), good[1].With(object{"use": "JWT-SVID"}), good[1].With(object{"kid": nil})}
	b, err := svid.ParseBundle(jwttest.JSON(t, object{"keys": append(ignored, good...), "spiffe_sequence": uint64(1<<63 + 1), "spiffe_refresh_hint": 1 << 62}))
	if err != nil || len(b.JWTKeys) != 1 || len(b.Roots) != 1 || b.Sequence != 1<<63+1 || b.RefreshHint < time.Hour {
		t.Errorf("got %+v, %v", b, err)
	}
	for text, want := range map[string]error{
		`{"keys":[]}`: nil, `{}`: svid.ErrBundle, `{"KEYS":[]}`: svid.ErrBundle, `{"keys":[],"spiffe_sequence":-1}`: svid.ErrBundle,
		`{"keys":[` + strings.Repeat("{},", jwt.MaxKeys) + `{}]}`: svid.ErrBundle,
	} {
		if _, err := svid.ParseBundle([]byte(text)); !errors.Is(err, want) {
			t.Errorf("%.40s: got %v, want %v", text, err, want)
		}
	}
}

func TestVerifyJWT(t *testing.T) {
	key, now := jwttest.NewKey(t, jwt.ES256), time.Now()
	for name, c := range map[string]struct {
		header, claims object
		want           error
	}{
		"good":           {},
		"typ JOSE":       {header: object{"typ": "JOSE"}},
		"another typ":    {header: object{"typ": "at+jwt"}, want: jwt.ErrType},
		"EdDSA":          {header: object{"alg": "EdDSA"}, want: jwt.ErrAlgorithm},
		"an unknown key": {header: object{"kid": "x"}, want: jwt.ErrUnknownKey},
		"no sub":         {claims: object{"sub": nil}, want: jwt.ErrMissingClaim},
		"no aud":         {claims: object{"aud": nil}, want: jwt.ErrMissingClaim},
		"no exp":         {claims: object{"exp": nil}, want: jwt.ErrMissingClaim},
		"expired":        {claims: object{"exp": now.Unix() - 60}, want: jwt.ErrExpired},
		"another's":      {claims: object{"sub": id + "0"}, want: svid.ErrOutside},
	} {
		token := jwttest.Parse(t, key.Sign(c.header, object{"sub": id, "aud": "a", "exp": now.Unix()}.With(c.claims)))
		if _, err := svid.VerifyJWT(token, svid.Bundle{JWTKeys: key.Set()}, pattern(t, id), now); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestVerifyX509(t *testing.T) { // X509-SVID, section 5
	ca := jwttest.NewCA(t)
	ids := []*url.URL{{Scheme: "spiffe", Host: "td.test", Path: "/app/1"}}
	for name, c := range map[string]struct {
		leaf    *jwttest.Certificate
		allowed string
		want    error
	}{
		"good":                 {ca.SVID(id), id, nil},
		"another workload":     {ca.SVID(id + "0"), id, svid.ErrOutside},
		"another trust domain": {ca.SVID("spiffe://other.test/app/1"), id, svid.ErrCertificate},
		"another authority":    {jwttest.NewCA(t).SVID(id), id, svid.ErrCertificate},
		"no path":              {ca.SVID("spiffe://td.test"), "spiffe://td.test", svid.ErrCertificate},
		"two IDs":              {ca.Issue(x509.Certificate{URIs: slices.Repeat(ids, 2)}), id, svid.ErrCertificate},
		"an authority":         {ca.Issue(x509.Certificate{URIs: ids, IsCA: true}), id, svid.ErrCertificate},
		"may not sign":         {ca.Issue(x509.Certificate{URIs: ids, KeyUsage: x509.KeyUsageKeyAgreement}), id, svid.ErrCertificate},
		"expired":              {ca.Issue(x509.Certificate{URIs: ids, NotAfter: time.Now().Add(-time.Hour)}), id, svid.ErrCertificate},
	} {
		if got, err := svid.VerifyX509(c.leaf.Chain(), svid.Bundle{Roots: ca.Chain()}, pattern(t, c.allowed), time.Now()); !errors.Is(err, c.want) || (err == nil && got != id) {
			t.Errorf("%s: got %s, %v; want %v", name, got, err, c.want)
		}
	}
}

func FuzzParseBundle(f *testing.F) {
	f.Add(jwttest.JSON(f, jwttest.NewCA(f).Bundle(jwttest.NewKey(f, jwt.ES256)).With(object{"spiffe_refresh_hint": -1})))
	f.Fuzz(func(t *testing.T, data []byte) {
		if b, _ := svid.ParseBundle(data); b.RefreshHint < 0 || len(b.JWTKeys)+len(b.Roots) > jwt.MaxKeys || b.JWTKeys.Has("") {
			t.Errorf("got %+v", b)
		}
	})
}

func FuzzPattern(f *testing.F) {
	f.Add("spiffe://td.test/*", id)
	f.Fuzz(func(t *testing.T, text, subject string) {
		if p, _ := svid.ParsePattern(text); p.Check(subject) == nil && !strings.HasPrefix(subject+"/", "spiffe://"+p.TrustDomain()+"/") {
			t.Errorf("%s matches %s", text, subject)
		}
	})
}
