//go:build interop

package valkey_test

import (
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
)

func TestAnotherServerOnTheSameValkeyReopensNoWindow(t *testing.T) {
	t.Parallel()
	p := serve(t)
	s := open(t, valkey.Config{URL: p.url()})
	p.do("SAVE")
	used := mark("x")
	check(t, s.Use(t.Context(), "a", used))
	p.kill()
	p.start()

	// The other server is the first to reach the new process. Its clock spares it the wait at opening.
	other, err := valkey.Open(t.Context(), valkey.Config{URL: p.url(), Name: "other"}, store.Options{}.WithDefaults())
	check(t, err)
	defer other.Close()
	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld)
}
