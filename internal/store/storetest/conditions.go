package storetest

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/store"
)

func absent(key string) store.Condition { return store.Condition{Key: key, Absent: true} }

func equal(key, value string) store.Condition { return store.Condition{Key: key, Value: []byte(value)} }

// record returns a record that lasts a minute.
func (f *Fixture) record(key, value string) store.Record {
	return store.Record{Key: key, Value: []byte(value), Expires: f.Now().Add(time.Minute)}
}

// putIf writes against the share "a".
func (f *Fixture) putIf(condition store.Condition, records ...store.Record) error {
	return f.Store.PutIf(f.Context(), "a", condition, records...)
}

var conditionTests = map[string]func(*Fixture){
	"a conditional write stores each record with its own expiry": func(f *Fixture) {
		f.Want(f.put("a", "old", "\x00\xff", 0), nil)
		f.Want(f.putIf(equal("old", "\x00\xff"), f.record("old", "used"), store.Record{Key: "new", Value: []byte("live")}), nil)
		f.Restart()
		f.wantRecord("old", "used")
		f.Advance(time.Minute)
		f.wantAbsent("old")
		f.wantRecord("new", "live")
	},
	"a condition that does not hold changes nothing": func(f *Fixture) {
		f.Want(f.put("a", "old", "live", 0), nil)
		f.Want(f.put("a", "empty", "", 0), nil)
		for _, condition := range []store.Condition{equal("old", "other"), equal("old", ""), absent("old"), absent("empty"), equal("none", "")} {
			f.Want(f.putIf(condition, f.record("old", "used"), f.record("new", "live")), store.ErrChanged)
		}
		f.wantRecord("old", "live")
		f.wantAbsent("new")
	},
	"an expired record is absent to a condition": func(f *Fixture) {
		f.Want(f.putIf(absent("k"), f.record("k", "one")), nil)
		f.Advance(time.Minute)
		f.Want(f.putIf(equal("k", "one"), f.record("k", "two")), store.ErrChanged)
		f.Want(f.putIf(absent("k"), f.record("k", "two")), nil)
		f.wantRecord("k", "two")
	},
	"a record that expires as it is written removes the one before": func(f *Fixture) {
		f.Want(f.put("a", "old", "live", 0), nil)
		f.Want(f.putIf(equal("old", "live"), store.Record{Key: "old", Value: []byte("used"), Expires: f.Now()}), nil)
		f.wantAbsent("old")
		f.Restart()
		f.wantAbsent("old")
		f.fill("a", 0)
	},
	"one of many concurrent conditional writes succeeds": func(f *Fixture) {
		f.race(1, store.ErrChanged, func(int) error { return f.putIf(absent("old"), f.record("old", "live")) })
		f.race(1, store.ErrChanged, func(n int) error {
			return f.putIf(equal("old", "live"), f.record("old", "used"), f.record("new/"+strconv.Itoa(n), "live"))
		})
		if found, err := f.Store.List(f.Context(), "new/"); len(found) != 1 || err != nil {
			f.Errorf("List = %q, %v; want the winner's record alone", found, err)
		}
	},
	"the records of a conditional write fit their share together or not at all": func(f *Fixture) {
		f.fill("a", 0)
		f.Want(f.Store.Delete(f.Context(), "a1"), nil)
		f.Want(f.putIf(equal("a0", "v"), f.record("a0", "used"), f.record("x", "v"), f.record("y", "v")), store.ErrFull)
		f.wantRecord("a0", "v")
		f.wantAbsent("x")
		f.Want(f.putIf(equal("a0", "v"), f.record("a0", "used"), f.record("x", "v")), nil)
		f.Want(f.put("a", "y", "v", 0), store.ErrFull)
	},
	"a conditional write may use the places that it frees": func(f *Fixture) {
		large := strings.Repeat("v", Quota*store.RecordUnit-len("old"))
		f.Want(f.put("a", "old", large, 0), nil)
		f.Want(f.putIf(equal("old", large), f.record("new", "v"), f.record("old", "used")), nil)
		f.race(Quota-2, store.ErrFull, func(n int) error { return f.put("a", strconv.Itoa(n), "v", 0) })
	},
	"a full share does not hide that a record has changed": func(f *Fixture) {
		f.fill("a", 0)
		f.Want(f.putIf(equal("a0", "other"), f.record("new", "v")), store.ErrChanged)
	},
	"an invalid or cancelled conditional write changes nothing": func(f *Fixture) {
		f.Want(f.putIf(absent("k"), f.record("k", "one"), f.record("k", "two")), store.ErrInvalid)
		f.Want(f.putIf(absent("k"), f.record("k", "one"), f.record("", "two")), store.ErrInvalid)
		ctx, cancel := context.WithCancel(f.Context())
		cancel()
		f.Want(f.Store.PutIf(ctx, "a", absent("k"), f.record("k", "one")), context.Canceled)
		f.wantAbsent("k")
	},
}
