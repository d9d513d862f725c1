package issuerapi_test

import (
	"bytes"
	"encoding/json"
	"os"
	"reflect"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

type messages struct {
	Identity            issuerapi.Identity
	CredentialsRequest  issuerapi.CredentialsRequest
	Credentials         issuerapi.Credentials
	AttestationRequest  issuerapi.AttestationRequest
	Attestation         issuerapi.Attestation
	AttesterKeysRequest issuerapi.AttesterKeysRequest
	ResourcesRequest    issuerapi.ResourcesRequest
	Resources           issuerapi.Resources
	WatchRequest        issuerapi.WatchRequest
	WatchResponse       issuerapi.WatchResponse
}

// The fixture is never edited: a peer of an earlier release still speaks it.
func TestMessagesOutlastVersionSkew(t *testing.T) {
	earlier, err := os.ReadFile("testdata/v1.json")
	if err != nil {
		t.Fatal(err)
	}
	later := bytes.ReplaceAll(earlier, []byte(`"client":`), []byte(`"added": {"later": [1]}, "client":`))
	later = bytes.ReplaceAll(later, []byte(`"name":`), []byte(`"added": true, "name":`))
	for name, sent := range map[string][]byte{"earlier": earlier, "later": later} {
		var read messages
		if err := jwt.DecodeJSON(sent, &read); err != nil {
			t.Fatalf("from the %s peer: %v", name, err)
		}
		written, err := json.Marshal(read)
		if err != nil {
			t.Fatal(err)
		}
		var got, want any
		if json.Unmarshal(written, &got) != nil || json.Unmarshal(earlier, &want) != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("what the %s peer sent became %s", name, written)
		}
	}
}
