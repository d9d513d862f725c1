package authcode_test

import (
	"errors"
	"net/url"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
)

// An answer goes to a registered URI, or to another port of one that is http on loopback.
func FuzzRedirect(f *testing.F) {
	for _, registered := range []string{"https://app.test/cb", "http://127.0.0.1/cb?a=b", "http://[::1]:80/cb", "com.example.app:/cb"} {
		for _, requested := range []string{
			"", registered, registered + "/", "https://app.test:444/cb", "http://127.0.0.1:8/cb?a=b", "http://[::1]:8/cb",
			"http://127.0.0.1:8@other.test/cb?a=b", "http://127.0.0.1:99999/cb?a=b", "http://localhost:8/cb?a=b",
		} {
			f.Add(registered, requested)
		}
	}
	f.Fuzz(func(t *testing.T, registered, requested string) {
		if authcode.CheckRedirectURI(registered) != nil {
			return
		}
		got, err := authcode.Redirect([]string{registered}, requested)
		switch {
		case requested == "" || requested == registered:
			if got != registered || err != nil {
				t.Errorf("got %q, %v", got, err)
			}
		case err != nil:
			if got != "" || !errors.Is(err, authcode.ErrRedirectURI) {
				t.Errorf("got %q, %v", got, err)
			}
		default:
			have, errHave := url.Parse(got)
			want, errWant := url.Parse(registered)
			if errors.Join(errHave, errWant) != nil || got != requested || want.Scheme != "http" || !authcode.Loopback(want) || have.Hostname() != want.Hostname() {
				t.Fatalf("%q passes for %q", got, registered)
			}
			if have.Host = want.Host; *have != *want {
				t.Errorf("%q differs from %q in more than its port", got, registered)
			}
		}
	})
}
