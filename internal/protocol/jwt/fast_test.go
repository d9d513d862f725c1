package jwt

import (
	"crypto"
	"crypto/ecdsa"
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"
)

func newES256(t testing.TB) *Signer {
	t.Helper()
	s, err := GenerateSigner(ES256)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// Every header and payload is signed rightly, so that only the fast path's parsing stands between it and acceptance.
func FuzzFastPathAcceptsNothingThatJOSERefuses(f *testing.F) {
	s := newES256(f)
	for _, header := range []string{
		`{"alg":"ES256"}`, `{"alg":"ES256","typ":"dpop+jwt","kid":"a"}`, `{"alg":"ES256","jwk":` + seedKey + `}`, `{"alg":"ES256","alg":"none"}`,
		`{"alg":"ES256","jwk":{"kty":"EC"}}`, `{"alg":"ES256","jwk":"a"}`, `{"alg":"ES256","x5c":["a"]}`, `{"alg":"ES256","kid":1}`, `{"alg":"ES256",}`,
	} {
		f.Add(header, `{"a":[1,{"b":true}],"c":"d"}`, []byte{})
	}
	f.Add(`{"alg":"ES256"}`, `{"a":1,"a":2}`, []byte{})
	f.Add(`{"alg":"ES256"}`, `{"a":1}`, []byte{0})
	f.Add(`{"alg":"ES256"}`, `{"a":1}`, []byte(strings.Repeat("\x00", 64)))
	f.Fuzz(func(t *testing.T, header, payload string, signature []byte) {
		raw, err := signES256(s.private.(*ecdsa.PrivateKey), header, []byte(payload))
		if err != nil {
			t.Fatal(err)
		}
		if len(signature) > 0 {
			raw = raw[:strings.LastIndexByte(raw, '.')+1] + encoding.EncodeToString(signature)
		}
		token, err := Parse(raw)
		if err != nil {
			return
		}
		var slow Header
		if err := errors.Join(decodeFully([]byte(header), &slow), decodeFully([]byte(payload), &struct{}{})); err != nil || !reflect.DeepEqual(slow, token.Header) {
			t.Fatalf("read %+v, where the full parser has %+v (%v)", token.Header, slow, err)
		}
		signed, err := jose.ParseSignedCompact(raw, []jose.SignatureAlgorithm{jose.ES256})
		if err == nil {
			_, err = signed.Verify(s.key.Public)
		}
		if accepted := token.VerifyKey(s.key) == nil; (accepted && err != nil) || (!accepted && err == nil && token.plain) {
			t.Fatalf("accepted is %v, and go-jose says %v", accepted, err)
		}
	})
}

const seedKey = `{"kty":"EC","crv":"P-256","x":"axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY","y":"T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}`

func FuzzFastKeyIsJOSEs(f *testing.F) {
	f.Add(seedKey)
	f.Add(strings.Replace(seedKey, "axfR", "bxfR", 1))
	f.Add(strings.Replace(seedKey, `"kty"`, `"kid":"a","alg":"ES256","use":"sig","kty"`, 1))
	f.Add(strings.Replace(seedKey, `"kty"`, `"d":"AA","kty"`, 1))
	f.Fuzz(func(t *testing.T, text string) {
		key, ok := plainKey(text)
		if !ok {
			if text == seedKey {
				t.Fatal("the plainest key does not take the fast path")
			}
			return
		}
		var jwk jose.JSONWebKey
		if err := jwk.UnmarshalJSON([]byte(text)); err != nil || !jwk.Valid() || !jwk.IsPublic() || !key.Is(jwk.Key) || key.ID != jwk.KeyID || string(key.Algorithm) != jwk.Algorithm {
			t.Fatalf("read %+v, where go-jose has %+v (%v)", key, jwk, err)
		}
		want, _ := jwk.Thumbprint(crypto.SHA256)
		if got, err := key.Thumbprint(); err != nil || got != encoding.EncodeToString(want) {
			t.Fatalf("the thumbprint is %s (%v)", got, err)
		}
	})
}

func FuzzPlainObjectIsJSON(f *testing.F) {
	for _, seed := range []string{`{"a":1}`, `{"a":[{"b":[true,"c"]},10]}`, `{"a":01}`, `{"a":[1}}`, `{"a":{"b"}}`, `{"a":1}}`, `{"a":truex}`, `{"a":[1,]}`, `{"a":{"b":`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		members, ok := plainObject(text, nil)
		if !ok {
			return
		}
		var want map[string]json.RawMessage
		if err := decodeFully([]byte(text), &want); err != nil || len(want) != len(members) {
			t.Fatalf("read %q, where the full parser has %q (%v)", members, want, err)
		}
		for _, m := range members {
			if string(want[m.name]) != m.value {
				t.Fatalf("%s is %s, want %s", m.name, m.value, want[m.name])
			}
		}
	})
}

func TestOwnTokensTakeTheFastPathAndJOSEVerifiesThem(t *testing.T) {
	s := newES256(t)
	for _, sign := range []func(string, any) (string, error){s.Sign, s.SignWithJWK} {
		raw, err := sign("a+jwt", Registered{Subject: "b"})
		if err != nil {
			t.Fatal(err)
		}
		signed, err := jose.ParseSignedCompact(raw, []jose.SignatureAlgorithm{jose.ES256})
		if err == nil {
			_, err = signed.Verify(s.key.Public)
		}
		if token, _ := Parse(raw); err != nil || !token.plain {
			t.Errorf("%s: %v", raw, err)
		}
	}
}

func TestRememberedSignatureCountsOnlyForItsTokenAndKey(t *testing.T) {
	s, other := newES256(t), newES256(t).key
	other.ID = s.key.ID
	raw, _ := s.Sign("JWT", Registered{Subject: "a"})
	forged, _ := s.Sign("JWT", Registered{Subject: "b"})
	forged = forged[:strings.LastIndexByte(forged, '.')] + raw[strings.LastIndexByte(raw, '.'):]
	for range 2 {
		for _, c := range []struct {
			raw  string
			keys KeySet
			want error
		}{{raw, KeySet{s.key}, nil}, {raw, KeySet{other}, ErrSignature}, {raw, nil, ErrUnknownKey}, {forged, KeySet{s.key}, ErrSignature}} {
			token, _ := Parse(c.raw)
			if err := token.Reusable().Verify(c.keys); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
		}
	}
	if point, _ := p256Point(s.key); !verified.has(memoKey(point, raw)) {
		t.Error("it was not remembered")
	}
}

func TestMemoIsBounded(t *testing.T) {
	var m memo
	for n := range 3 * memoSize {
		m.add([32]byte{byte(n), byte(n >> 8), byte(n >> 16)})
	}
	if len(m.recent)+len(m.older) != 2*memoSize || m.has([32]byte{}) {
		t.Errorf("it holds %d and %d", len(m.recent), len(m.older))
	}
}
