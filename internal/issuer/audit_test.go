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
	Msg, Typ, JTI, Instance, Endpoint, Error, Pod, UID string
	Client                                             string `json:"client_id"`
	Exp                                                int64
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
		w.must(w.request().withBody(issuerapi.CredentialsRequest{Client: "other"}).refused(oauth.UnauthorizedClient, issuer.ErrNotSelected))
		for _, path := range []string{issuerapi.PathCredentials, "/clients/shop/web"} {
			oversized := httptest.NewRequestWithContext(t.Context(), http.MethodPost, path, nil)
			oversized.Header.Set("X", strings.Repeat("x", httpx.MaxHeaders))
			httpx.NewServer(w.issuer, w.issuer.Log).Handler.ServeHTTP(httptest.NewRecorder(), oversized)
		}
	})
	want := []auditLine{
		{Error: issuer.ErrNoToken.Error()},
		{Error: issuer.ErrNotSelected.Error(), Pod: w.namespace + "/web", UID: string(w.pod.UID)},
		{Error: httpx.ErrHeadersTooLarge.Error()},
	}
	if !slices.EqualFunc(got, want, func(got, want auditLine) bool {
		return got.Msg == "refused" && got.Endpoint == issuerapi.PathCredentials && strings.Contains(got.Error, want.Error) && got.Pod == want.Pod && got.UID == want.UID
	}) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}
