package agent

import (
	"net/url"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func TestARefusedTokenIsReplacedAtAPace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var attempts int
		var down error
		c := newCache(func(grant, string) (*workload.Token, error) {
			time.Sleep(2 * briefWait)
			attempts++
			return &workload.Token{AccessToken: strconv.Itoa(attempts), ExpiresIn: 300}, down
		}, func() {})
		defer c.keep(func(string) bool { return false })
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
		down = oauth.Errorf(oauth.TemporarilyUnavailable, "down")
		expect("the server is down", "3", "3", 4)
		expect("and is not asked again", "3", "3", 4)

		down, g = nil, grant{form: url.Values{"subject_token": {"hand-off"}}, singleUse: true}
		expect("a hand-off", "", "5", 5)
		expect("which cannot be exchanged again", "5", "5", 5)
	})
}
