package tokens

import (
	"net/url"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func TestARefusedTokenIsReplacedAtAPace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var attempts int
		var down error
		c := newTestCache(func(grant, string) (*workload.Token, error) {
			time.Sleep(2 * upstream.BriefWait)
			attempts++
			return &workload.Token{AccessToken: strconv.Itoa(attempts), ExpiresIn: 300}, down
		})
		defer c.KeepOnly(nil)
		g := grant{form: url.Values{"resource": {"a"}}}
		expect := func(what, refused, want string, wantAttempts int) {
			t.Helper()
			if token, err := c.get(t.Context(), g, refused); err != nil || token.AccessToken != want || attempts != wantAttempts {
				t.Fatalf("%s: got %+v, %v after %d attempts, want %s after %d", what, token, err, attempts, want, wantAttempts)
			}
		}
		expect("at first", "", "1", 1)
		expect("another token is refused", "other", "1", 1)
		go c.get(t.Context(), g, "1") //nolint:errcheck // The next call joins its attempt, and checks the result.
		synctest.Wait()
		expect("it is refused twice at once", "1", "2", 2)
		expect("its replacement is refused too", "2", "2", 2)
		time.Sleep(replaceEvery)
		expect("late news of the first", "1", "2", 2)
		expect("after the pause", "2", "3", 3)

		time.Sleep(replaceEvery)
		expect("the pause has doubled", "3", "3", 3)
		time.Sleep(replaceEvery)
		down = oauth.Errorf(oauth.TemporarilyUnavailable, "down")
		expect("the server is down", "3", "3", 4)
		expect("and is not asked again", "3", "3", 4)

		down, g = nil, grant{form: url.Values{"subject_token": {"hand-off"}}, singleUse: true}
		expect("a hand-off", "", "5", 5)
		expect("which cannot be exchanged again", "5", "5", 5)
	})
}

func TestATokenOfAWithdrawnKeyIsReplaced(t *testing.T) {
	var ids []string // Each token has a key of its own.
	c := newTestCache(func(grant, string) (*workload.Token, error) {
		signer, err := jwt.GenerateSigner(jwt.ES256)
		if err != nil {
			return nil, err
		}
		ids = append(ids, signer.Key().ID)
		signed, err := signer.Sign("at+jwt", jwt.Registered{Subject: "pod"})
		return &workload.Token{AccessToken: signed, ExpiresIn: 300}, err
	})
	defer c.KeepOnly(nil)
	expect := func(what string, want int, published ...string) {
		t.Helper()
		token, err := c.get(t.Context(), grant{form: url.Values{"resource": {"a"}}, serverKeys: published}, "")
		if err != nil || len(ids) != want || claimsOf(token.AccessToken).keyID != ids[want-1] {
			t.Fatalf("%s: got %v after %d attempts, want %d", what, err, len(ids), want)
		}
	}
	expect("at first", 1)
	expect("the keys are not known", 1)
	expect("the next key is published", 1, ids[0], "next")
	expect("the key is withdrawn", 2, "next")
	expect("the news of its successor is late", 2, "next")
}

func TestATokenInUseOutlastsAnOutageOf74Seconds(t *testing.T) {
	for range 200 { // The time of renewal is random.
		synctest.Test(t, func(t *testing.T) {
			began, outage := time.Now(), make(chan struct{})
			var asked atomic.Int32
			c := newTestCache(func(grant, string) (*workload.Token, error) {
				switch asked.Add(1) {
				case 1:
					return &workload.Token{AccessToken: "token", ExpiresIn: 300}, nil
				case 2: // The worst time for it to begin.
					close(outage)
				}
				return nil, oauth.Errorf(oauth.TemporarilyUnavailable, "down")
			})
			defer c.KeepOnly(nil)
			use := func() {
				t.Helper()
				if _, err := c.get(t.Context(), ownGrant(0), ""); err != nil {
					t.Fatalf("after %s: %v", time.Since(began), err)
				}
			}
			use()
			<-outage
			if age := time.Since(began); age < 180*time.Second || age > 225*time.Second {
				t.Fatalf("it was renewed after %s", age)
			}
			for range 75 {
				use()
				time.Sleep(time.Second)
			}
		})
	}
}
