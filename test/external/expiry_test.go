package external_test

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// The stand-ins give tokens of ten minutes, and take a subject token however old it is.
func TestADelegationAtAnExternalServerEndsWithItsSubjectToken(t *testing.T) {
	t.Parallel()
	key := jwttest.NewKey(t, jwt.ES256)
	provider, partner := idJAGProvider(t, key, false), newScripted(t)
	partner.metadata["authorization_grant_profiles_supported"] = []string{oauth.IDJAGProfile}
	const renewable = api + "/renewable"
	partner.token = func(w http.ResponseWriter, r *http.Request) {
		answer := object{"access_token": "theirs", "token_type": "DPoP", "expires_in": 600}
		if r.PostForm.Get("resource") == renewable {
			answer["refresh_token"] = "again"
		}
		answering(200, answer)(w, r)
	}
	env := devtest.Start(t, append(partner.manifests("", ""), providerManifests(provider))...)
	socket, sso := env.Pod(podName), as(t, env, "sso").ClientID
	ask := func(resource, subjectToken string) (*workload.Token, error) {
		return socket.Token(t.Context(), workload.TokenRequest{Client: "booking", Resource: []string{resource}, SubjectToken: subjectToken})
	}
	lasting := func(issuer string, life time.Duration) string {
		signed := key.Sign(object{"typ": "JWT"}, object{"iss": issuer, "sub": "ada", "aud": sso, "exp": time.Now().Add(life).Unix()})
		return signed[:strings.LastIndex(signed, ".")+1] + "adas"
	}

	for way, issuer := range map[string]string{"ID-JAG": provider.URL, "exchange": "https://login.example"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			if token := must(ask(api, lasting(issuer, 5*time.Minute)))(t); token.ExpiresIn > 300 {
				t.Fatalf("the token is kept for %d seconds", token.ExpiresIn)
			}
			var err error
			brief := lasting(issuer, 3*time.Second)
			devtest.Eventually(t, func() error {
				if _, err = ask(api, brief); err == nil {
					return errors.New("the subject token still works")
				}
				return nil
			})
			wantRefusal(t, err, 400, "invalid_request", "subject_token has expired")
			if token := must(ask(renewable, lasting(issuer, time.Minute)))(t); token.ExpiresIn <= 60 {
				t.Errorf("a delegation with a refresh token lasts %d seconds", token.ExpiresIn)
			}
		})
	}
	if token := must(ask(api, "opaque"))(t); token.ExpiresIn > 60 {
		t.Errorf("the token for a subject token of unknown life is kept for %d seconds", token.ExpiresIn)
	}
}
