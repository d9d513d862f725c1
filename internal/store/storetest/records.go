package storetest

import (
	"bytes"
	"context"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/store"
)

// put writes a record that lasts for life, or for good if that is zero.
func (f *Fixture) put(share, key, value string, life time.Duration) error {
	var expires time.Time
	if life != 0 {
		expires = f.Now().Add(life)
	}
	return f.Store.Put(f.Context(), share, key, []byte(value), expires)
}

func (f *Fixture) wantRecord(key, want string) {
	f.Helper()
	got, err := f.Store.Get(f.Context(), key)
	has, errHas := f.Store.HasAny(f.Context(), "absent", key, "absent too")
	if err != nil || errHas != nil || !has || string(got) != want {
		f.Fatalf("%s: Get = %q, %v and HasAny = %v, %v; want %q", key, got, err, has, errHas, want)
	}
}

func (f *Fixture) wantAbsent(key string) {
	f.Helper()
	_, err := f.Store.Get(f.Context(), key)
	f.Want(err, store.ErrNotFound)
	if has, err := f.Store.HasAny(f.Context(), key); has || err != nil {
		f.Fatalf("HasAny(%s) = %v, %v", key, has, err)
	}
	if found, err := f.Store.List(f.Context(), key); len(found) > 0 || err != nil {
		f.Fatalf("List(%s) = %q, %v", key, found, err)
	}
	_, err = f.Store.Take(f.Context(), key)
	f.Want(err, store.ErrNotFound)
}

func (f *Fixture) fill(share string, life time.Duration) {
	f.Helper()
	for n := range Quota {
		f.Want(f.put(share, share+strconv.Itoa(n), "v", life), nil)
	}
}

var recordTests = map[string]func(*Fixture){
	"a record is written, replaced and deleted": func(f *Fixture) {
		f.wantAbsent("k")
		for _, value := range []string{"one", "", "\x00\xff"} {
			f.Want(f.put("a", "k", value, 0), nil)
			f.wantRecord("k", value)
		}
		for range 2 {
			f.Want(f.Store.Delete(f.Context(), "k"), nil)
			f.wantAbsent("k")
		}
	},
	"a value is the caller's own": func(f *Fixture) {
		f.Want(f.put("a", "k", "one", 0), nil)
		got, err := f.Store.Get(f.Context(), "k")
		f.Want(err, nil)
		clear(got)
		f.wantRecord("k", "one")
	},
	"a record expires by its latest write": func(f *Fixture) {
		for _, key := range []string{"short", "kept"} {
			f.Want(f.put("a", key, "v", time.Minute), nil)
		}
		f.Want(f.put("a", "kept", "v", 0), nil)
		f.Advance(time.Minute - time.Millisecond)
		f.wantRecord("short", "v")
		f.Advance(time.Millisecond)
		f.wantAbsent("short")
		f.Restart()
		f.wantRecord("kept", "v")
	},
	"one of many concurrent takers gets the record": func(f *Fixture) {
		f.Want(f.put("a", "code", "v", time.Minute), nil)
		f.race(1, store.ErrNotFound, func(int) error {
			got, err := f.Store.Take(f.Context(), "code")
			if err == nil && string(got) != "v" {
				f.Errorf("took %q", got)
			}
			return err
		})
		f.Restart()
		f.wantAbsent("code")
	},
	"a prefix is plain text": func(f *Fixture) {
		for _, key := range []string{"r", "r*/1", "r*/2", "ra/1", "s"} {
			f.Want(f.put("", key, key, 0), nil)
		}
		got, err := f.Store.List(f.Context(), "r*/")
		if want := map[string][]byte{"r*/1": []byte("r*/1"), "r*/2": []byte("r*/2")}; err != nil || !maps.EqualFunc(got, want, bytes.Equal) {
			f.Errorf("List = %q, %v", got, err)
		}
	},
	"a quota holds under concurrent writes, for its share alone": func(f *Fixture) {
		f.race(Quota, store.ErrFull, func(n int) error { return f.put("a", "a"+strconv.Itoa(n), "v", 0) })
		f.race(32, nil, func(n int) error { return f.put("", "free"+strconv.Itoa(n), "v", 0) })
		f.fill("b", 0)
		f.Restart()
		f.Want(f.put("a", "more", "v", 0), store.ErrFull)
		f.wantAbsent("more")
	},
	"a full share may replace its own records but not another's": func(f *Fixture) {
		f.fill("a", 0)
		f.Want(f.put("b", "theirs", "v", 0), nil)
		f.Want(f.put("a", "a0", "new", 0), nil)
		f.Want(f.put("a", "theirs", "new", 0), store.ErrFull)
		f.wantRecord("theirs", "v")
	},
	"whatever removes a record frees its place": func(f *Fixture) {
		f.fill("a", time.Minute)
		f.Want(f.Store.Delete(f.Context(), "a0"), nil)
		_, err := f.Store.Take(f.Context(), "a1")
		f.Want(err, nil)
		f.Want(f.put("b", "a2", "moved", 0), nil)
		f.race(3, store.ErrFull, func(n int) error { return f.put("a", "new"+strconv.Itoa(n), "v", time.Minute) })
		f.Advance(time.Minute)
		f.race(Quota, store.ErrFull, func(n int) error { return f.put("a", "last"+strconv.Itoa(n), "v", 0) })
	},
	"a share bounds the bytes of keys and values": func(f *Fixture) {
		filling := func(places int) string { return strings.Repeat("v", places*store.RecordUnit-len("k")) }
		f.Want(f.put("a", "k", filling(Quota)+"v", 0), store.ErrFull)
		f.Want(f.put("a", "k", filling(Quota-1), 0), nil)
		f.Want(f.put("a", "small", "v", 0), nil)
		f.Restart()
		f.Want(f.put("a", "more", "v", 0), store.ErrFull)
		f.Want(f.put("a", "k", filling(Quota), 0), store.ErrFull)
		f.wantRecord("k", filling(Quota-1))
		f.Want(f.put("a", "k", "v", 0), nil)
		f.Want(f.put("a", "l", filling(Quota-2), 0), nil)
	},
	"whatever removes a large record frees all its places": func(f *Fixture) {
		for n, remove := range []func(key string){
			func(key string) { f.Want(f.Store.Delete(f.Context(), key), nil) },
			func(key string) { f.Want(f.put("b", key, "moved", 0), nil) },
			func(string) { f.Advance(time.Minute) },
		} {
			key := strconv.Itoa(n)
			f.Want(f.put("a", key, strings.Repeat("v", Quota*store.RecordUnit-len(key)), time.Minute), nil)
			f.Want(f.put("a", "more", "v", 0), store.ErrFull)
			remove(key)
		}
		f.fill("a", 0)
	},
	"a key is neither empty nor huge": func(f *Fixture) {
		f.Want(f.put("a", "", "v", 0), store.ErrInvalid)
		f.Want(f.put("a", strings.Repeat("k", store.MaxKeySize+1), "v", 0), store.ErrInvalid)
		f.Want(f.put("", strings.Repeat("k", store.MaxKeySize), "v", time.Minute), nil)
		f.wantAbsent(strings.Repeat("k", 100_000))
	},
	"a cancelled call changes nothing": func(f *Fixture) {
		ctx, cancel := context.WithCancel(f.Context())
		cancel()
		f.Want(f.Store.Put(ctx, "a", "k", nil, time.Time{}), context.Canceled)
		f.Want(f.Store.Use(ctx, "a", f.Mark("x")), context.Canceled)
		f.wantAbsent("k")
		f.Want(f.Use(f.Mark("x")), nil)
	},
}
