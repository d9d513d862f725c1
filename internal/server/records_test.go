package server

import (
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func rewrite[T any](data []byte) ([]byte, error) {
	value, err := decodeRecord[T](data)
	if err != nil {
		return nil, err
	}
	return encodeRecord(value)
}

// A field that is renamed or dropped would be missing from what is written back.
func TestRecordsOfVersion1LoseNoField(t *testing.T) {
	kinds := map[string]func([]byte) ([]byte, error){
		keyToken: rewrite[storedToken], keyRevoked: rewrite[struct{}], keyCutoff: rewrite[storedCutoff], keyClient: rewrite[storedClient],
		keyCode: rewrite[storedCode], keyDelegation: rewrite[storedDelegation], keyPushed: rewrite[pushed], keySession: rewrite[session],
	}
	var records map[string]json.RawMessage
	data, err := os.ReadFile("testdata/records-v1.json")
	if err := errors.Join(err, json.Unmarshal(data, &records)); err != nil {
		t.Fatal(err)
	}
	seen := map[string]bool{}
	for key, stored := range records {
		prefix := key[:strings.Index(key, "/")+1]
		if seen[prefix] = true; kinds[prefix] == nil {
			t.Fatalf("%s is under no known prefix", key)
		}
		var want, got any
		written, err := kinds[prefix](stored)
		if err := errors.Join(err, json.Unmarshal(stored, &want), json.Unmarshal(written, &got)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s (%v):\n got %s\nwant %s", key, err, written, stored)
		}
		later := strings.Replace(string(stored), `"version": 1`, `"version": 2`, 1)
		if _, err := kinds[prefix]([]byte(later)); !errors.Is(err, ErrFormat) {
			t.Errorf("%s in a later version: %v", key, err)
		}
	}
	if len(seen) != len(kinds) {
		t.Errorf("the fixture has only %v", seen)
	}
}

func TestDerivedNamesOfVersion1AreStillFound(t *testing.T) {
	var records map[string]json.RawMessage
	data, err := os.ReadFile("testdata/records-v1.json")
	if err := errors.Join(err, json.Unmarshal(data, &records)); err != nil {
		t.Fatal(err)
	}
	alice := resolve.Party{Issuer: "https://login.corp.test", Subject: "alice"}
	for _, key := range []string{delegationsOf(alice) + "consent", sessionKey(personKey(alice) + ".secret")} {
		if records[key] == nil {
			t.Errorf("the fixture has no %s", key)
		}
	}
	want := &consentScope{Client: "8n6f7njOTYcPHHEOe3_uax", Vouchers: []string{"oOEmrxuHs5Q3dfdBZLoflT"}}
	if got := scopeOfConsent("client", []voucher{{Issuer: "issuer", TrustDomain: "domain"}}); !reflect.DeepEqual(got, want) {
		t.Errorf("a token's consent is %+v, want %+v", got, want)
	}
}
