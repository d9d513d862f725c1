package agent

import (
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func ownGrant(n int) grant {
	return grant{form: url.Values{"grant_type": {string(oauth.GrantClientCredentials)}, "resource": {strconv.Itoa(n)}}}
}

func TestAPodKeeps1024Tokens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var minted int
		c := newCache(func(grant, string) (*workload.Token, error) {
			minted++
			return &workload.Token{AccessToken: "token", ExpiresIn: 300}, nil
		}, func() {})
		defer c.keep(func(string) bool { return false })
		expect := func(what string, n, want int) {
			t.Helper()
			time.Sleep(time.Millisecond)
			if _, err := c.get(t.Context(), ownGrant(n), ""); err != nil || minted != want {
				t.Fatalf("%s: got %v after %d mints, want %d", what, err, minted, want)
			}
		}
		for n := 1; n <= 1024; n++ {
			expect("a new one", n, n)
		}
		expect("the first of 1,024", 1, 1024)
		expect("one more", 1025, 1025)
		expect("the first, which was used since", 1, 1025)
		expect("the least recently used", 2, 1026)
	})
}

func TestAPodWaitsFor128TokensAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int32
		c := newCache(func(grant, string) (*workload.Token, error) {
			asked.Add(1)
			time.Sleep(time.Second)
			return &workload.Token{AccessToken: "token", ExpiresIn: 300}, nil
		}, func() {})
		defer c.keep(func(string) bool { return false })
		var callers sync.WaitGroup
		for n := range 2 * 128 { // The second caller of each joins the first.
			callers.Go(func() {
				if _, err := c.get(t.Context(), ownGrant(n/2), ""); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		_, err := c.get(t.Context(), ownGrant(128), "")
		if !errors.Is(err, errFlights) || oauth.AsError(err).HTTPStatus() != http.StatusTooManyRequests || asked.Load() != 128 {
			t.Errorf("one more got %v, with %d under way", err, asked.Load())
		}
		callers.Wait()
		if _, err := c.get(t.Context(), ownGrant(128), ""); err != nil {
			t.Errorf("once they have come: %v", err)
		}
	})
}

func TestAPodKeepsTheRoutesOf256OriginsIn512KiB(t *testing.T) {
	for name, c := range map[string]struct{ fit, size int }{"origins": {256, 2}, "bytes": {4, 128 << 10}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var cache routeCache
				put := func(id string, size int) {
					time.Sleep(time.Millisecond)
					cache.put(id, []issuerapi.Route{{Path: "/", Resource: strings.Repeat("a", size-1)}}, nil)
				}
				for n := range c.fit {
					put(strconv.Itoa(n), c.size)
				}
				cache.put("no resource", nil, nil)
				for n := range c.fit {
					if cache.origins[strconv.Itoa(n)] == nil {
						t.Fatalf("origin %d of %d is gone", n, c.fit)
					}
				}
				put("one more", 2)
				if len(cache.origins) != c.fit || cache.origins["0"] != nil || cache.origins["one more"] == nil {
					t.Errorf("it holds %d, want %d with the newest in place of the oldest", len(cache.origins), c.fit)
				}
			})
		})
	}
}
