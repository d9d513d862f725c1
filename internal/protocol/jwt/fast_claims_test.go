package jwt

import (
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"
)

type innerClaims struct {
	Issuer string   `json:"sub_iss,omitempty"`
	List   []string `json:"list"`
}

// everyClaim has a field of each kind that the fast path knows, and of some that it must leave alone.
type everyClaim struct {
	Registered
	State struct {
		innerClaims
		Version int                 `json:"v"`
		Millis  int64               `json:"ms,omitzero"`
		Bound   bool                `json:"bound"`
		By      map[string]Audience `json:"by"`
	} `json:"state"`
	Raw     json.RawMessage `json:"raw"`
	Next    *everyClaim     `json:"next"`
	Nested  []innerClaims   `json:"nested"`
	Skipped string          `json:"-"`
	Bytes   []byte          `json:"bytes"`
	Address netip.Addr      `json:"address"`
	Any     map[string]any  `json:"any"`
	Quoted  struct {
		N int `json:"n,string"`
	} `json:"quoted"`
	Shadowed struct {
		innerClaims
		Issuer string `json:"sub_iss"`
	} `json:"shadowed"`
}

const plainClaims = `{"iss":"a","aud":["b","c"],"exp":1800000000,"unknown":{"a":1},"-":"a","raw":[true],"next":{"sub":"d"},` +
	`"state":{"sub_iss":"e","list":["f","g"],"v":1,"ms":2,"bound":true,"by":{"h":"i"}},"nested":[{"list":["j"]},{"sub_iss":"k"}]}`

func FuzzFastClaimsAreJOSEs(f *testing.F) {
	for _, seed := range []string{
		plainClaims, strings.Replace(plainClaims, `"v":1`, `"v":1,"v":2`, 1), `{"state":{"ms":99999999999999999999}}`, `{"ISS":"a"}`, `{"iss":1}`,
		`{"exp":"1"}`, `{"bytes":"YQ=="}`, `{"bytes":[1]}`, `{"address":"192.0.2.1"}`, `{"address":{"a":1}}`, `{"any":{"a":1}}`, `{"quoted":{"n":1}}`,
		`{"quoted":{"n":"1"}}`, `{"shadowed":{"sub_iss":"a"}}`, `{"state":{"by":{"a":"b","a":"c"}}}`, `{"state":[1]}`, `{"nested":[{"list":["a"]},1]}`,
		`{"nested":[{"sub_iss":"a"}],"state":{"list":["a"],"by":{"a":"b"}},"next":{"iss":"a"},"any":{"a":"b"}}`, `{"iss":"a"`, `"a"`, ``,
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var got, want everyClaim
		err, wantErr := DecodeJSON([]byte(text), &got), decodeFully([]byte(text), &want)
		if (err == nil) != (wantErr == nil) || (err == nil && !reflect.DeepEqual(got, want)) {
			t.Fatalf("read %+v (%v), where the full parser has %+v (%v)", got, err, want, wantErr)
		}
		var one, wantOne string
		if err, wantErr := DecodeText([]byte(text), &one), json.Unmarshal([]byte(text), &wantOne); (err == nil) != (wantErr == nil) || one != wantOne {
			t.Fatalf("read %q (%v), where the full parser has %q (%v)", one, err, wantOne, wantErr)
		}
	})
}

func TestPlainClaimsTakeTheFastPath(t *testing.T) {
	var c everyClaim
	if !decodePlain(plainClaims, reflect.ValueOf(&c).Elem()) || c.Nested[1].Issuer != "k" {
		t.Errorf("it read %+v", c)
	}
}

func TestTheFastPathLeavesOddTargetsToJOSE(t *testing.T) {
	var unnamed struct {
		A struct{ json.RawMessage } `json:"a"`
	}
	members, _ := plainObject(`{"a":{"b":1}}`, nil)
	for _, into := range []any{nil, Registered{}, (*Registered)(nil), &netip.Addr{}, new(json.RawMessage), &unnamed} {
		if decodePlainObject(members, into) {
			t.Errorf("it filled a %T", into)
		}
	}
}
