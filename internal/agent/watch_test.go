package agent_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// refusedProof waits until the agent stops signing. Proofs never reach the issuer, so only the watch can stop them.
func refusedProof(t *testing.T, client *workload.Client) (err error) {
	t.Helper()
	eventually(t, "the agent stops signing", func() bool { err = tryProof(t, client); return err != nil })
	return err
}

func TestWithdrawalStopsSigningAndSurvivesARestartInAnOutage(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		withdraw func(*script)
		status   int
		code     oauth.Code
		phrase   string
		newKey   bool
	}{
		"a revocation":     {func(s *script) { s.clients[0].Refusal = errRevoked }, 403, oauth.AccessDenied, "InstanceRevocation", true},
		"a deleted client": {func(s *script) { s.clients = nil }, 400, oauth.UnauthorizedClient, "no OAuthClient", true},
		"a client that is not ready": {
			func(s *script) { s.clients[0].Refusal = errDown }, 503, oauth.TemporarilyUnavailable, "starting", false,
		},
		"a refused pod token": {
			func(s *script) { s.podRefusal = oauth.Errorf(oauth.InvalidToken, "expired") }, 401, oauth.InvalidToken, "expired", false,
		},
		"an identity too large to read": {
			func(s *script) { s.clients[0].Subject = strings.Repeat("a", 256<<10) }, 400, oauth.InvalidRequest, "256 KiB", false,
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, shortHold)
			old, key := r.awaitOwnToken(), thumbprint(t, r.client)
			r.edit(c.withdraw)
			wantRefusal(t, refusedProof(t, r.client), c.status, c.code, c.phrase)
			_, err := r.client.Token(t.Context(), own)
			wantRefusal(t, err, c.status, c.code, c.phrase)

			r.edit(func(s *script) { s.issuerErr = errDown })
			r.restart()
			wantRefusal(t, tryProof(t, r.client), c.status, c.code, c.phrase)

			r.edit(func(s *script) { s.issuerErr, s.podRefusal, s.clients = nil, nil, []issuerapi.Client{checkoutClient()} })
			eventually(t, "the agent signs again", func() bool { return tryProof(t, r.client) == nil })
			if r.awaitOwnToken().AccessToken == old.AccessToken || (thumbprint(t, r.client) != key) != c.newKey {
				t.Errorf("want a new token, and newKey=%t", c.newKey)
			}
		})
	}
}

func TestNewEpochEndsTokensAndKey(t *testing.T) {
	r := newRig(t)
	old, key := r.token(own), thumbprint(t, r.client)
	r.edit(func(s *script) { s.clients[0].OwnKeys = true })
	eventually(t, "a harmless change is stored", func() bool { return strings.Contains(r.record("one"), "own_keys") })
	if r.token(own).AccessToken != old.AccessToken {
		t.Error("a harmless change cost the pod its token")
	}
	r.edit(func(s *script) { s.clients[0].Epoch = "2" })
	eventually(t, "the key is replaced", func() bool { return thumbprint(t, r.client) != key })
	if r.token(own).AccessToken == old.AccessToken {
		t.Error("the old token is still served")
	}
}

func TestTokenThatArrivesAfterARevocationIsWithheld(t *testing.T) {
	r := newRig(t)
	check(t, tryProof(t, r.client))
	arrived, release := make(chan struct{}), make(chan struct{})
	r.answerWith(func(http.ResponseWriter, tokenRequest) bool {
		close(arrived)
		<-release
		return false
	})
	done := make(chan error)
	go func() {
		_, err := r.client.Token(t.Context(), own)
		done <- err
	}()
	<-arrived
	r.edit(func(s *script) { s.clients[0].Refusal = errRevoked })
	_ = refusedProof(t, r.client)
	close(release)
	wantRefusal(t, <-done, 403, oauth.AccessDenied, "InstanceRevocation")
}

func TestSigningGoesOnInAnOutageAndTheWatchResumes(t *testing.T) {
	r := newRig(t)
	key := thumbprint(t, r.client)
	r.edit(func(s *script) { s.issuerErr = errDown })
	check(t, tryProof(t, r.client))
	r.restart()
	check(t, tryProof(t, r.client))
	if got := thumbprint(t, r.client); got != key {
		t.Errorf("the key was %s, and is now %s", key, got)
	}
	r.edit(func(s *script) { s.issuerErr, s.clients[0].Refusal = nil, errRevoked })
	wantRefusal(t, refusedProof(t, r.client), 403, oauth.AccessDenied)
	described := must(r.client.Identity(t.Context()))(t).Clients[0]
	if described.Refusal == nil || described.Refusal.Code != "access_denied" || described.KeyThumbprint != "" {
		t.Errorf("got %+v", described)
	}
}

func TestMorePodsThanOneWatchHolds(t *testing.T) {
	r := newRig(t)
	var clients []*workload.Client
	for n := range issuerapi.MaxWatched + 1 {
		_, client := r.publish(fmt.Sprint("p", n), "v")
		check(t, tryProof(t, client))
		clients = append(clients, client)
	}
	r.edit(func(s *script) { s.clients[0].Refusal = errRevoked })
	for _, client := range clients {
		wantRefusal(t, refusedProof(t, client), 403, oauth.AccessDenied)
	}
}
