package jwt_test

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

type object = jwttest.Object

var null = json.RawMessage("null")

func TestParse(t *testing.T) {
	key := jwttest.NewKey(t, jwt.ES256)
	good, header := key.Sign(nil, object{"sub": "a"}), `{"alg":"ES256"}`
	nested := func(depth int) string {
		return `{"a":` + strings.Repeat("[", depth-1) + strings.Repeat("]", depth-1) + "}"
	}
	for name, c := range map[string]struct {
		raw  string
		want error
	}{
		"good":                       {good, nil},
		"empty":                      {"", jwt.ErrMalformed},
		"two parts":                  {"e30.e30", jwt.ErrMalformed},
		"encrypted":                  {good + ".AA.AA", jwt.ErrMalformed},
		"padded":                     {"e30=.e30.", jwt.ErrMalformed},
		"stray bits":                 {"e31.e30.", jwt.ErrMalformed},
		"a line end":                 {good + "\n", jwt.ErrMalformed},
		"too large":                  {key.Sign(nil, object{"x": strings.Repeat("x", jwt.MaxSize)}), jwt.ErrTooLarge},
		"a header that is a list":    {key.SignRaw("[]", "{}"), jwt.ErrJSON},
		"alg twice":                  {key.SignRaw(`{"alg":"ES256","alg":"none"}`, "{}"), jwt.ErrJSON},
		"kid is a number":            {key.Sign(object{"kid": 1}, nil), jwt.ErrJSON},
		"null claims":                {key.SignRaw(header, "null"), jwt.ErrJSON},
		"a claim twice, one escaped": {key.SignRaw(header, `{"sub":"a","\u0073ub":"b"}`), jwt.ErrJSON},
		"text after the claims":      {key.SignRaw(header, "{}{}"), jwt.ErrJSON},
		"invalid UTF-8":              {key.SignRaw(header, "{\"a\":\"\xff\"}"), jwt.ErrJSON},
		"the deepest nesting":        {key.SignRaw(header, nested(jwt.MaxDepth)), nil},
		"deeper":                     {key.SignRaw(header, nested(jwt.MaxDepth+1)), jwt.ErrTooDeep},
		"brackets in a string":       {key.Sign(nil, object{"a": `"` + strings.Repeat("[", 100)}), nil},
	} {
		if _, err := jwt.Parse(c.raw); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestVerify(t *testing.T) {
	key, other := jwttest.NewKey(t, jwt.ES256), jwttest.NewKey(t, jwt.ES256)
	set, claims := jwt.KeySet{other.Public(), key.Public()}, object{"sub": "a"}
	good, stranger := key.Sign(nil, claims), jwttest.NewKey(t, jwt.ES256)
	for name, c := range map[string]struct {
		raw     string
		allowed []jwt.Algorithm
		want    error
	}{
		"good":                    {good, nil, nil},
		"no kid":                  {key.Sign(object{"kid": nil}, claims), nil, nil},
		"alg none":                {key.Sign(object{"alg": "none"}, claims), []jwt.Algorithm{"none"}, jwt.ErrAlgorithm},
		"alg HS256":               {key.Sign(object{"alg": "HS256"}, claims), nil, jwt.ErrAlgorithm},
		"alg in lower case":       {key.Sign(object{"alg": "es256"}, claims), nil, jwt.ErrAlgorithm},
		"ALG for alg":             {key.Sign(object{"alg": nil, "ALG": "ES256"}, claims), nil, jwt.ErrAlgorithm},
		"alg not allowed":         {good, []jwt.Algorithm{jwt.RS256}, jwt.ErrAlgorithm},
		"alg of another curve":    {key.Sign(object{"alg": "ES384"}, claims), nil, jwt.ErrUnknownKey},
		"crit":                    {key.Sign(object{"crit": []string{"x"}, "x": 1}, claims), nil, jwt.ErrCritical},
		"null crit":               {key.Sign(object{"crit": null}, claims), nil, jwt.ErrCritical},
		"b64":                     {key.Sign(object{"b64": false}, claims), nil, jwt.ErrCritical},
		"unknown kid":             {key.Sign(object{"kid": "x"}, claims), nil, jwt.ErrUnknownKey},
		"another key's kid":       {key.Sign(object{"kid": other.Thumbprint()}, claims), nil, jwt.ErrSignature},
		"a key that it brings":    {stranger.Sign(object{"kid": nil, "jwk": stranger.JWK()}, claims), nil, jwt.ErrSignature},
		"no signature":            {good[:strings.LastIndex(good, ".")+1], nil, jwt.ErrSignature},
		"claims changed en route": {strings.Replace(good, strings.Split(good, ".")[1], "e30", 1), nil, jwt.ErrSignature},
	} {
		if err := jwttest.Parse(t, c.raw).Verify(set, c.allowed...); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestEveryAlgorithm(t *testing.T) {
	for _, alg := range jwt.Algorithms {
		key := jwttest.NewKey(t, alg)
		generated, err := jwt.GenerateSigner(alg)
		if err != nil {
			t.Fatal(err)
		}
		private, _ := generated.Export()
		imported, err := jwt.ImportSigner(private)
		if err != nil {
			t.Fatal(err)
		}
		published, err := jwt.ParseKeySet(jwttest.JSON(t, jwt.KeySet{key.Public(), generated.Key()}))
		if err != nil {
			t.Fatal(err)
		}
		ours, _ := imported.Sign("x", object{})
		for _, raw := range []string{ours, key.Sign(nil, nil)} {
			if err := jwttest.Parse(t, raw).Verify(published); err != nil {
				t.Errorf("%s: %v", alg, err)
			}
		}
		if _, err := jwt.ParseKey(private); !errors.Is(err, jwt.ErrPrivateKey) {
			t.Errorf("%s: a private key gave %v", alg, err)
		}
		if _, err := imported.Sign("x", object{"x": strings.Repeat("x", jwt.MaxSize)}); !errors.Is(err, jwt.ErrTooLarge) {
			t.Errorf("%s: a huge token gave %v", alg, err)
		}
		if alg == jwt.PS256 { // RFC 8725, section 3.1
			bound := key.Public()
			bound.Algorithm = jwt.RS256
			if err := jwttest.Parse(t, key.Sign(nil, nil)).VerifyKey(bound); !errors.Is(err, jwt.ErrAlgorithm) {
				t.Errorf("a key for RS256 gave %v", err)
			}
		}
	}
}

func TestATokenWithNoKeyIDTriesFewKeys(t *testing.T) {
	key := jwttest.NewKey(t, jwt.ES256)
	var set jwt.KeySet
	for range 10 {
		set = append(set, jwttest.NewKey(t, jwt.ES256).Public())
	}
	token := jwttest.Parse(t, key.Sign(object{"kid": nil}, nil))
	if ninth, tenth := token.Verify(append(set[:9:9], key.Public())), token.Verify(append(set, key.Public())); ninth != nil || !errors.Is(tenth, jwt.ErrSignature) {
		t.Errorf("after nine keys: %v; after ten: %v", ninth, tenth)
	}
}

func TestCheckType(t *testing.T) {
	key := jwttest.NewKey(t, jwt.ES256)
	for typ, want := range map[string]error{"at+jwt": nil, "Application/AT+JWT": nil, "": jwt.ErrType, "JWT": jwt.ErrType, "text/at+jwt": jwt.ErrType} {
		if err := jwttest.Parse(t, key.Sign(object{"typ": typ}, nil)).CheckType("at+jwt"); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", typ, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	key := jwttest.NewKey(f, jwt.EdDSA)
	f.Add(key.Sign(nil, object{"aud": []string{"a"}, "exp": 1.5}))
	f.Add("e30.e30.")
	unrelated := jwttest.NewKey(f, jwt.EdDSA).Public()
	f.Fuzz(func(t *testing.T, raw string) {
		if token, err := jwt.Parse(raw); err == nil {
			_ = token.Claims(&jwt.Registered{})
			if token.VerifyKey(unrelated) == nil {
				t.Error("verified by a key that signed nothing")
			}
		}
	})
}

func FuzzDecodeJSON(f *testing.F) {
	for _, seed := range []string{` {"a":[1,{"b":"\"}"}]}`, `{"a":1,"a":2}`, `{"a":"\`, "[]"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if jwt.DecodeJSON(data, &struct{}{}) == nil && json.Unmarshal(data, &map[string]json.RawMessage{}) != nil {
			t.Error("accepted what is not a JSON object")
		}
	})
}
