//go:build interop

package valkey_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/storetest"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
)

func TestValkeyPassesTheStoreSuite(t *testing.T) {
	for name, start := range map[string]func(*testing.T) valkey.Config{
		"standalone": func(t *testing.T) valkey.Config { return valkey.Config{URL: serve(t).url()} },
		"TLS":        withTLS,
		"Cluster":    withCluster,
		"Sentinel": func(t *testing.T) valkey.Config {
			config, _, _ := withSentinel(t)
			return config
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			storetest.Run(t, backend(start(t)))
		})
	}
}

func open(t *testing.T, config valkey.Config) store.Store {
	t.Helper()
	config.Name = "default"
	s, err := valkey.Open(t.Context(), config, store.Options{})
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func mark(key string) store.Mark {
	return store.Mark{Key: key, IssuedAt: time.Now().Truncate(time.Second), Expires: time.Now().Add(10 * time.Minute)}
}

func epoch(t *testing.T, s store.Store) string {
	t.Helper()
	e, err := s.Epoch(t.Context())
	check(t, err)
	return e.ID
}

// becomes waits until attempt fails with one of the causes, and ends the test if it ever succeeds.
func becomes(t *testing.T, attempt func() error, causes ...error) {
	t.Helper()
	eventually(t, func() error {
		err := attempt()
		if err == nil {
			t.Fatal("it was accepted")
		}
		for _, cause := range causes {
			if errors.Is(err, cause) {
				return nil
			}
		}
		return err
	})
}

func TestReplicasShareMarksAndSingleUseRecords(t *testing.T) {
	t.Parallel()
	config := valkey.Config{URL: serve(t).url()}
	replicas := []store.Store{open(t, config), open(t, config), open(t, config)}
	check(t, replicas[0].Put(t.Context(), "a", "code", []byte("v"), time.Time{}))
	var used, taken atomic.Int32
	var wg sync.WaitGroup
	for n := range 30 {
		wg.Go(func() {
			if replicas[n%3].Use(t.Context(), "a", mark("x")) == nil {
				used.Add(1)
			}
			if _, err := replicas[n%3].Take(t.Context(), "code"); err == nil {
				taken.Add(1)
			}
		})
	}
	wg.Wait()
	if used.Load() != 1 || taken.Load() != 1 || epoch(t, replicas[0]) != epoch(t, replicas[2]) {
		t.Errorf("the mark was used %d times and the record taken %d times, or the epochs differ", used.Load(), taken.Load())
	}
}

func TestLostDataStartsAnEpochAndReopensNoWindow(t *testing.T) {
	for name, lose := range map[string]func(*process){
		"a flush":   func(p *process) { p.do("FLUSHALL") },
		"a restart": func(p *process) { p.kill(); p.start() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := serve(t)
			s, used := open(t, valkey.Config{URL: p.url()}), mark("x")
			used.IssuedAt = time.Now().Truncate(time.Second)
			check(t, s.Use(t.Context(), "a", used))
			before := epoch(t, s)
			lose(p)
			becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld)
			if epoch(t, s) == before {
				t.Error("the epoch is the same")
			}
			eventually(t, func() error { return s.Use(t.Context(), "a", mark("fresh")) })
		})
	}
}

func TestOldSnapshotKeepsTheEpochAndReopensNoWindow(t *testing.T) {
	t.Parallel()
	p := serve(t)
	s := open(t, valkey.Config{URL: p.url()})
	before := epoch(t, s)
	p.do("SAVE")
	used := mark("x")
	check(t, s.Use(t.Context(), "a", used))
	p.kill()
	if err := s.Use(t.Context(), "a", mark("while down")); err == nil {
		t.Error("a mark passed with no Valkey")
	}
	p.start()
	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld)
	if epoch(t, s) != before {
		t.Error("the epoch changed")
	}
}

func TestFailoverKeepsRecordsAndReopensNoWindow(t *testing.T) {
	t.Parallel()
	config, primary, replica := withSentinel(t)
	s := open(t, config)
	check(t, s.Put(t.Context(), "a", "refresh", []byte("v"), time.Time{}))
	before := epoch(t, s)
	replica.await("1", "HLEN", "{lanyard:default}records")
	// The replica is cut off, so the mark is acknowledged and never copied.
	replica.do("CONFIG", "SET", "primaryauth", "wrong")
	primary.do("CLIENT", "KILL", "TYPE", "replica")
	used := mark("x")
	check(t, s.Use(t.Context(), "a", used))
	primary.kill()

	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld, store.ErrReplay)
	if value, err := s.Get(t.Context(), "refresh"); err != nil || string(value) != "v" || epoch(t, s) != before {
		t.Errorf("after the failover the record is %q (%v), or the epoch changed", value, err)
	}
	eventually(t, func() error { return s.Use(t.Context(), "a", mark("fresh")) })
}

func TestValkeyThatEvictsIsRefused(t *testing.T) {
	t.Parallel()
	p := serve(t, "maxmemory-policy volatile-lru")
	config := valkey.Config{URL: p.url()}
	if _, err := valkey.Open(t.Context(), config, store.Options{}); !errors.Is(err, valkey.ErrEvicts) {
		t.Fatalf("got %v", err)
	}
	p.do("CONFIG", "SET", "maxmemory-policy", "noeviction")
	s := open(t, config)
	used, before := mark("x"), epoch(t, s)
	check(t, s.Use(t.Context(), "a", used))

	p.do("CONFIG", "SET", "maxmemory-policy", "volatile-lru")
	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, valkey.ErrEvicts)
	p.do("CONFIG", "SET", "maxmemory", "1")
	p.await("0", "EXISTS", "{lanyard:default}share:a")
	p.do("CONFIG", "SET", "maxmemory", "0", "maxmemory-policy", "noeviction")
	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld, store.ErrReplay)
	if epoch(t, s) == before {
		t.Error("keys were evicted, and the epoch is the same")
	}
}

func TestFullValkeyRefusesWritesAndLosesNothing(t *testing.T) {
	t.Parallel()
	p := serve(t)
	s := open(t, valkey.Config{URL: p.url()})
	check(t, s.Put(t.Context(), "a", "k", []byte("old"), time.Time{}))
	p.do("CONFIG", "SET", "maxmemory", "1")
	for _, err := range []error{s.Put(t.Context(), "a", "k", []byte("new"), time.Time{}), s.Use(t.Context(), "a", mark("x"))} {
		if err == nil || !strings.Contains(err.Error(), "OOM") {
			t.Errorf("got %v", err)
		}
	}
	if value, err := s.Get(t.Context(), "k"); err != nil || string(value) != "old" {
		t.Errorf("the record is %q (%v)", value, err)
	}
}

func TestUntrustedCertificateIsRefused(t *testing.T) {
	t.Parallel()
	config := withTLS(t)
	config.CABundle = ""
	if _, err := valkey.Open(t.Context(), config, store.Options{}); err == nil || !strings.Contains(err.Error(), "certificate") || strings.Contains(err.Error(), "secret") {
		t.Errorf("got %v", err)
	}
}

func TestLongListIsWhole(t *testing.T) {
	t.Parallel()
	s := open(t, valkey.Config{URL: serve(t).url()})
	const records = 1000 // A whole number of pages.
	for n := range records {
		check(t, s.Put(t.Context(), "", "p/"+strconv.Itoa(n), nil, time.Time{}))
	}
	if found, err := s.List(t.Context(), "p/"); err != nil || len(found) != records {
		t.Errorf("%d records (%v)", len(found), err)
	}
}

// The commands below are the fixture of format 1.
func TestValkeyFormat1StaysReadable(t *testing.T) {
	t.Parallel()
	p := serve(t)
	far := fmt.Sprint(time.Now().Add(time.Hour).UnixMilli())
	p.do("HSET", "{lanyard:default}meta", "version", "1", "epoch", "FIRST", "started", "1000", "floor", "2000", "history", "earlier")
	p.do("HSET", "{lanyard:default}records", "client/a", "0 4 shopone", "token/b", far+" 0 two")
	p.do("ZADD", "{lanyard:default}order", "0", "client/a", "0", "token/b")
	p.do("ZADD", "{lanyard:default}expiry", far, "token/b")
	p.do("HSET", "{lanyard:default}counts", "shop", "1", "", "1")
	p.do("SET", "{lanyard:default}m:LXEWQrcmsEQBYnyp-6wy9Q", far)

	s := open(t, valkey.Config{URL: p.url()})
	found, err := s.List(t.Context(), "")
	if err != nil || len(found) != 2 || string(found["client/a"]) != "one" || string(found["token/b"]) != "two" || epoch(t, s) != "FIRST" {
		t.Errorf("got %q (%v)", found, err)
	}
	if err := s.Use(t.Context(), "shop", mark("x")); !errors.Is(err, store.ErrReplay) {
		t.Errorf("the stored mark gave %v", err)
	}

	p.do("HSET", "{lanyard:default}meta", "version", "2")
	if _, err := valkey.Open(t.Context(), valkey.Config{URL: p.url(), Name: "default"}, store.Options{}); !errors.Is(err, store.ErrFormat) {
		t.Errorf("a later format gave %v", err)
	}
	if version := p.do("HGET", "{lanyard:default}meta", "version"); version != "2" {
		t.Errorf("the version is now %s", version)
	}
}

func TestAReplicaWhoseClockIsFarBehindReplaysNoDroppedMark(t *testing.T) {
	t.Parallel()
	p := serve(t)
	now := time.Now().Add(-time.Hour)
	s, err := valkey.Open(t.Context(), valkey.Config{URL: p.url()}, store.Options{Now: func() time.Time { return now }})
	check(t, err)
	defer s.Close()
	// Had another replica taken this mark in its time, Valkey would have dropped the key by now.
	if err := s.Use(t.Context(), "a", store.Mark{Key: "x", Expires: now.Add(time.Minute)}); !errors.Is(err, valkey.ErrClock) {
		t.Errorf("got %v", err)
	}
}
