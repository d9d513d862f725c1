package agent_test

import (
	"net/http"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// After a long outage of the API server the agent's token has expired, until the kubelet gets round to replacing it.
func TestDelegationOutlastsARefusalOfTheAgentsOwnToken(t *testing.T) {
	r := newRig(t, shortHold)
	r.answerWith(func(w http.ResponseWriter, q tokenRequest) bool {
		if q.n > 1 && !q.form.Has("refresh_token") {
			return refuseWith(oauth.Errorf(oauth.InvalidRequest, "subject_token: expired"))(w, q)
		}
		httpx.WriteJSON(w, http.StatusOK, workload.Token{AccessToken: accessToken(q.n), TokenType: "DPoP", ExpiresIn: 1, RefreshToken: "lyr_refresh-secret"})
		return true
	})
	request := workload.TokenRequest{SubjectToken: "lya_user", Resource: []string{orders}}
	ask := func() error {
		_, err := r.client.Token(t.Context(), request)
		return err
	}
	eventually(t, "the delegation begins", func() bool { return ask() == nil })

	r.edit(func(s *script) { s.issuerErr = oauth.Errorf(oauth.InvalidToken, "the agent's token: it has expired") })
	wantRefusal(t, ask(), 503, oauth.TemporarilyUnavailable)
	r.edit(func(s *script) { s.issuerErr = nil })
	eventually(t, "the delegation goes on", func() bool { return ask() == nil })
}
