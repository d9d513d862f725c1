package store_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/storetest"
)

func in(dir string) func(store.Options) (store.Store, error) {
	return func(opts store.Options) (store.Store, error) { return store.OpenEmbedded(dir, opts) }
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func file(dir string) string { return filepath.Join(dir, "store.db") }

func edit(t *testing.T, dir string, change func(*bolt.Tx) error) {
	t.Helper()
	db := must(bolt.Open(file(dir), 0o600, nil))
	if err := errors.Join(db.Update(change), db.Close()); err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, dir string, content map[string]map[string]string) {
	edit(t, dir, func(tx *bolt.Tx) (err error) {
		for name, entries := range content {
			bucket := must(tx.CreateBucket([]byte(name)))
			for key, value := range entries {
				err = errors.Join(err, bucket.Put([]byte(key), []byte(value)))
			}
		}
		return err
	})
}

func TestEmbedded(t *testing.T) {
	storetest.Run(t, func(t *testing.T) func(store.Options) (store.Store, error) { return in(t.TempDir()) })
}

func TestAcknowledgedWritesOutlastACrash(t *testing.T) {
	dir, crashed := t.TempDir(), t.TempDir()
	synctest.Test(t, func(t *testing.T) { // No sweep runs while the file is copied.
		f := storetest.New(t, in(dir))
		dated, undated := f.Mark("dated"), store.Mark{Key: "undated", Expires: f.Now().Add(time.Hour)}
		f.Want(f.Use(dated, undated), nil)
		f.Want(f.Store.Put(t.Context(), "a", "k", []byte("v"), time.Time{}), nil)
		f.Want(os.WriteFile(file(crashed), must(os.ReadFile(file(dir))), 0o600), nil)

		s := must(store.OpenEmbedded(crashed, store.Options{Now: f.Now}))
		defer s.Close()
		f.Want(s.Use(t.Context(), "a", dated), store.ErrTooOld)
		f.Want(s.Use(t.Context(), "a", undated), store.ErrReplay)
		if got := must(s.Get(t.Context(), "k")); string(got) != "v" {
			t.Errorf("got %q", got)
		}
	})
}

func TestADatedMarkTouchesNoDisk(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		f := storetest.New(t, in(dir))
		before := must(os.ReadFile(file(dir)))
		time.Sleep(5 * time.Second) // Nor does an idle sweep.
		synctest.Wait()             // A sweep is due at this very instant, and after the mark it would save the horizon.
		f.Want(f.Use(f.Mark("x")), nil)
		if !bytes.Equal(before, must(os.ReadFile(file(dir)))) {
			t.Error("the file changed")
		}
	})
}

func TestOpenReturnsOnceAFreshMarkPasses(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(300 * time.Millisecond)
		opened := time.Now()
		s := must(store.OpenEmbedded(dir, store.Options{}))
		defer s.Close()
		if waited := time.Since(opened); waited != 700*time.Millisecond {
			t.Errorf("waited %s", waited)
		}
		for issued, want := range map[time.Time]error{opened: store.ErrTooOld, time.Now(): nil} {
			if err := s.Use(t.Context(), "a", store.Mark{Key: issued.String(), IssuedAt: issued, Expires: issued.Add(time.Minute)}); !errors.Is(err, want) {
				t.Errorf("issued at %s: got %v, want %v", issued, err, want)
			}
		}
	})
}

func TestOpenRefusesAClockThatIsFarBehind(t *testing.T) {
	dir := t.TempDir()
	f := storetest.New(t, in(dir))
	f.Advance(time.Hour)
	f.Want(f.Use(f.Mark("x")), nil)
	f.Want(f.Store.Close(), nil)
	if _, err := store.OpenEmbedded(dir, store.Options{}); err == nil || !strings.Contains(err.Error(), "set the clock right") {
		t.Errorf("got %v", err)
	}
}

func TestNewMarksPassOnceAClockThatRanAheadIsSetRight(t *testing.T) {
	f := storetest.New(t, in(t.TempDir()))
	long := store.Mark{Key: "long", IssuedAt: f.Now(), Expires: f.Now().Add(time.Hour)}
	f.Want(f.Use(long), nil)
	f.Advance(24 * time.Hour)
	f.Restart()
	f.Want(f.Store.Close(), nil)
	f.Advance(-24 * time.Hour)
	f.Open()
	f.Advance(time.Second)
	f.Want(f.Use(long), store.ErrTooOld)
	f.Want(f.Use(f.Mark("fresh")), nil)
}

func TestNoMarkPassesTwiceWhateverTheClockDoes(t *testing.T) {
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 0))
		seconds := func(from, to int) time.Duration { return time.Duration(from+random.IntN(to-from)) * time.Second }
		f := storetest.New(t, in(t.TempDir()))
		var used []store.Mark
		for step := range 150 {
			switch random.IntN(12) {
			case 0:
				f.Advance(seconds(-90, 0))
			case 1:
				f.Want(f.Store.Close(), nil)
				f.Advance(seconds(-40, 10))
				f.Open()
			default:
				f.Advance(seconds(0, 30))
			}
			m := store.Mark{Key: strconv.Itoa(step), IssuedAt: f.Now().Add(seconds(-10, 5)), Expires: f.Now().Add(seconds(1, 70))}
			if random.IntN(5) == 0 {
				m.IssuedAt = time.Time{}
			}
			if f.Use(m) == nil {
				used = append(used, m)
			}
			for _, m := range used {
				if err := f.Use(m); !errors.Is(err, store.ErrReplay) && !errors.Is(err, store.ErrTooOld) {
					t.Fatalf("seed %d, step %d: %+v at %s: %v", seed, step, m, f.Now(), err)
				}
			}
		}
		if len(used) < 30 {
			t.Errorf("seed %d: only %d marks passed", seed, len(used))
		}
	}
}

func TestExpiredEntriesLeaveTheFile(t *testing.T) {
	dir := t.TempDir()
	f := storetest.New(t, in(dir))
	f.Want(f.Store.Put(t.Context(), "a", "k", []byte("v"), f.Now().Add(time.Minute)), nil)
	f.Want(f.Use(store.Mark{Key: "undated", Expires: f.Now().Add(time.Minute)}), nil)
	f.Advance(time.Minute)
	f.Want(f.Store.Close(), nil)
	edit(t, dir, func(tx *bolt.Tx) error {
		for _, name := range []string{"records", "expiry", "shares", "marks"} {
			if key, _ := tx.Bucket([]byte(name)).Cursor().First(); key != nil {
				t.Errorf("%s still has %q", name, key)
			}
		}
		return nil
	})
	f.Want(f.Use(f.Mark("x")), store.ErrClosed)
	f.Want(f.Store.Delete(t.Context(), "k"), store.ErrClosed)
}

func TestFormat1StaysReadable(t *testing.T) {
	const zero, one, year2106 = "\x00\x00\x00\x00\x00\x00\x00\x00", "\x00\x00\x00\x00\x00\x00\x00\x01", "\x00\x00\x00\x01\x00\x00\x00\x00"
	const four, farMillis = "\x00\x00\x00\x00\x00\x00\x00\x04", "\x00\x00\x04\x00\x00\x00\x00\x00"
	const hashOfX = "\x2d\x71\x16\x42\xb7\x26\xb0\x44\x01\x62\x7c\xa9\xfb\xac\x32\xf5"
	dir := t.TempDir()
	write(t, dir, map[string]map[string]string{
		"meta": {
			"format": "1", "epoch": `{"id":"EPOCH","started":"2026-01-01T00:00:00Z"}`,
			"horizon": `{"inMemory":5,"droppedIssuedAt":5,"droppedExpires":65}`,
		},
		"records": {"k": zero + one + "a" + "value", "brief": farMillis + one + "b" + strings.Repeat("v", 7000)},
		"expiry":  {farMillis + "brief": ""}, "shares": {"a": one, "b": four},
		"marks": {year2106 + hashOfX: zero + "a"},
	})
	f := storetest.New(t, in(dir))
	f.Want(f.Use(f.Mark("x")), store.ErrReplay)
	if epoch, value := must(f.Store.Epoch(t.Context())), must(f.Store.Get(t.Context(), "k")); epoch.ID != "EPOCH" || string(value) != "value" {
		t.Errorf("got %+v and %q", epoch, value)
	}
	f.Want(f.Store.Put(t.Context(), "b", "more", nil, time.Time{}), store.ErrFull)
	f.Advance(time.UnixMilli(1 << 42).Sub(f.Now()))
	for n := range storetest.Quota { // Only the index of expiries can free these places.
		f.Want(f.Store.Put(t.Context(), "b", strconv.Itoa(n), nil, time.Time{}), nil)
	}
}

func TestAnUnknownFileIsLeftAlone(t *testing.T) {
	for name, content := range map[string]map[string]map[string]string{
		"a later format":        {"meta": {"format": "2"}},
		"another program's":     {"other": {}},
		"not a database at all": nil,
	} {
		dir := t.TempDir()
		if content != nil {
			write(t, dir, content)
		} else if err := os.WriteFile(file(dir), bytes.Repeat([]byte("text"), 5000), 0o600); err != nil {
			t.Fatal(err)
		}
		before := must(os.ReadFile(file(dir)))
		if _, err := store.OpenEmbedded(dir, store.Options{}); err == nil || (content != nil && !errors.Is(err, store.ErrFormat)) {
			t.Errorf("%s: got %v", name, err)
		}
		if !bytes.Equal(before, must(os.ReadFile(file(dir)))) {
			t.Errorf("%s: the file changed", name)
		}
	}
}

func BenchmarkUse(b *testing.B) {
	s := must(store.OpenEmbedded(b.TempDir(), store.Options{ReplayShare: 1 << 30}))
	defer s.Close()
	for n := 0; b.Loop(); n++ {
		now := time.Now()
		if err := s.Use(b.Context(), "a", store.Mark{Key: strconv.Itoa(n), IssuedAt: now, Expires: now.Add(time.Minute)}); err != nil {
			b.Fatal(err)
		}
	}
}
