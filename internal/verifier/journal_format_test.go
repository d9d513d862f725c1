package verifier

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

// The fixture was begun 10 s before a bubble's first moment, and holds one proof of that moment.
func TestAJournalOfVersion1IsRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path, start := filepath.Join(t.TempDir(), "journal"), time.Now()
		if err := os.WriteFile(path, must(os.ReadFile("testdata/journal-v1")), 0o600); err != nil {
			t.Fatal(err)
		}
		r := must(OpenReplay(path, 16, start))
		defer r.Close()
		expectUse(t, r, "", proofAt("used", start), ErrReplay)
		expectUse(t, r, "", proofAt("before its floor", start.Add(-11*time.Second)), ErrEarly)
		expectUse(t, r, "", proofAt("after its floor", start.Add(-9*time.Second)), nil)
	})
}
