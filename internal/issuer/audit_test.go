package issuer_test

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuer"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

type auditLine struct {
	Msg, Typ, JTI, Instance, Endpoint, Error string
	Client                                   string `json:"client_id"`
	Exp                                      int64
}

// audited returns what a new issuer writes to its audit log during act.
func (w *world) audited(act func()) (lines []auditLine) {
	var log strings.Builder
	w.restart(func(c *issuer.Config) { c.Audit = slog.New(slog.NewJSONHandler(&log, nil)) })
	act()
	for text := range strings.Lines(log.String()) {
		var line auditLine
		w.must(json.Unmarshal([]byte(text), &line))
		lines = append(lines, line)
	}
	return lines
}

func TestEachCredentialHasAnAuditLine(t *testing.T) {
	api.Apply(t, "{apiVersion: lanyard.dev/v1alpha1, kind: ClientAttester, metadata: {name: default}, spec: {}}")
	w := newWorld(t, "{authMethod: private_key_jwt, attesters: [{name: default}], workload: {serviceAccounts: [web]}}")
	var credentials issuerapi.Credentials
	var attested issuerapi.Attestation
	authenticate := func() error {
		return w.request().withBody(issuerapi.CredentialsRequest{Client: "web", Authenticate: true}).send(&credentials)
	}
	attest := func() error {
		return w.request().to(issuerapi.PathAttestation, issuerapi.AttestationRequest{Client: "web"}).send(&attested)
	}
	w.eventually(authenticate)
	w.eventually(attest)
	got := w.audited(func() {
		w.must(authenticate())
		w.must(attest())
	})
	var want []auditLine
	for _, raw := range []string{credentials.Assertion, credentials.ClientAssertion, attested.Attestation} {
		token, claims := jwttest.Parse(t, raw), jwt.Registered{}
		w.must(token.Claims(&claims))
		want = append(want, auditLine{
			Msg: "signed", Typ: token.Header.Type, JTI: claims.ID, Exp: int64(claims.Expiry), Client: w.clientID("web"),
			Instance: "spiffe://cluster.local/ns/" + w.namespace + "/sa/web/pod/web/" + string(w.pod.UID),
		})
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func TestEachRefusalHasAnAuditLine(t *testing.T) {
	w := newWorld(t, webOnly)
	got := w.audited(func() {
		w.must(w.request().forPod("").refused(oauth.InvalidToken, issuer.ErrNoToken))
		oversized := httptest.NewRequest(http.MethodPost, issuerapi.PathCredentials, nil)
		oversized.Header.Set("X", strings.Repeat("x", httpx.MaxHeaders))
		httpx.NewServer(w.issuer, w.issuer.Log).Handler.ServeHTTP(httptest.NewRecorder(), oversized)
	})
	if len(got) != 2 || got[0].Endpoint != issuerapi.PathCredentials {
		t.Fatalf("got %+v", got)
	}
	for n, cause := range []error{issuer.ErrNoToken, httpx.ErrHeadersTooLarge} {
		if got[n].Msg != "refused" || !strings.Contains(got[n].Error, cause.Error()) {
			t.Errorf("got %+v, want %v", got[n], cause)
		}
	}
}
