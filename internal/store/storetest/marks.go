package storetest

import (
	"errors"
	"strconv"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/store"
)

var markTests = map[string]func(*Fixture){
	"a mark is used once, whatever the share": func(f *Fixture) {
		f.Want(f.Use(f.Mark("x")), nil)
		f.Want(f.Use(f.Mark("x")), store.ErrReplay)
		f.Want(f.Store.Use(f.Context(), "b", f.Mark("x")), store.ErrReplay)
	},
	"a refusal names its mark and records none": func(f *Fixture) {
		f.Want(f.Use(f.Mark("used")), nil)
		old := f.Mark("old")
		old.IssuedAt = old.IssuedAt.Add(-time.Second)
		for bad, cause := range map[store.Mark]error{f.Mark("used"): store.ErrReplay, f.Mark("new"): store.ErrReplay, old: store.ErrTooOld} {
			err := f.Use(f.Mark("new"), bad)
			f.Want(err, cause)
			if e, ok := errors.AsType[*store.MarkError](err); !ok || e.Index != 1 {
				f.Errorf("%s: got %#v, want a MarkError with index 1", bad.Key, err)
			}
		}
		f.Want(f.Use(f.Mark("new")), nil)
	},
	"one of many concurrent uses wins": func(f *Fixture) {
		f.race(1, store.ErrReplay, func(int) error { return f.Use(f.Mark("dated")) })
		f.race(1, store.ErrReplay, func(int) error { return f.Use(store.Mark{Key: "undated", Expires: f.Now().Add(time.Hour)}) })
	},
	"a full share refuses, evicts nothing and spares the others": func(f *Fixture) {
		first := f.Mark("first")
		f.Want(f.Use(first), nil)
		f.race(Quota-1, store.ErrFull, func(n int) error { return f.Use(f.Mark(strconv.Itoa(n))) })
		f.Want(f.Use(first), store.ErrReplay)
		f.Want(f.Store.Use(f.Context(), "b", f.Mark("other")), nil)
		f.Advance(time.Minute + time.Second)
		f.Want(f.Use(f.Mark("later")), nil)
	},
	"marks that do not all fit are all refused": func(f *Fixture) {
		f.Want(f.Use(f.Mark("1"), f.Mark("2"), f.Mark("3")), nil)
		f.Want(f.Use(f.Mark("4"), f.Mark("5")), store.ErrFull)
		f.Want(f.Use(f.Mark("4")), nil)
	},
	"a mark holds to its last instant, and then frees its key": func(f *Fixture) {
		m := f.Mark("x")
		m.Expires = m.Expires.Add(500 * time.Millisecond)
		f.Want(f.Use(m), nil)
		f.Advance(time.Minute + 499*time.Millisecond)
		f.Want(f.Use(m), store.ErrReplay)
		f.Advance(time.Second)
		f.Want(f.Use(f.Mark("x")), nil)
	},
	// The caller judges a proof by the time at which its request began.
	"an expired mark is refused, used or not": func(f *Fixture) {
		used, unused := f.Mark("used"), f.Mark("unused")
		unused.Expires = unused.Expires.Add(time.Second)
		f.Want(f.Use(used), nil)
		f.Advance(time.Minute)
		f.Want(f.Use(used), store.ErrTooOld)
		f.Advance(time.Second)
		f.Want(f.Use(unused), store.ErrTooOld)
	},
	"a mark must expire": func(f *Fixture) {
		f.Want(f.Use(store.Mark{Key: "x", IssuedAt: f.Now()}), store.ErrInvalid)
	},
	"a restart reopens no window": func(f *Fixture) {
		ahead, undated := f.Mark("ahead"), f.Mark("undated")
		ahead.IssuedAt, undated.IssuedAt = f.Now().Add(30*time.Second), time.Time{}
		marks := []store.Mark{f.Mark("now"), ahead, undated}
		f.Want(f.Use(marks...), nil)
		for range 2 {
			f.Restart()
			for _, m := range marks {
				f.Want(f.Use(m), store.ErrReplay, store.ErrTooOld)
			}
		}
		f.Want(f.Use(f.Mark("fresh")), nil)
	},
}
