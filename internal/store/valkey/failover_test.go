//go:build interop

package valkey_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
)

// forward is one address before several servers. Like a Service, it leaves open connections where they are.
func forward(t *testing.T, target *atomic.Pointer[process]) (url string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	var wg sync.WaitGroup
	t.Cleanup(func() {
		check(t, listener.Close())
		wg.Wait()
	})
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", target.Load().address())
			if err != nil {
				_ = client.Close()
				continue
			}
			wg.Go(func() { pipe(client, server) })
			wg.Go(func() { pipe(server, client) })
		}
	})
	return "valkey://" + listener.Addr().String()
}

func (p *process) follow(primary *process) {
	p.t.Helper()
	p.do("REPLICAOF", "127.0.0.1", strconv.Itoa(primary.port))
	p.await("master_link_status:up", "INFO", "replication")
}

func TestFailoverBehindOneAddressRecovers(t *testing.T) {
	for _, stale := range []string{"yes", "no"} {
		t.Run("replica-serve-stale-data "+stale, func(t *testing.T) {
			t.Parallel()
			a, b := serve(t, "replica-serve-stale-data "+stale), serve(t)
			b.follow(a)
			var target atomic.Pointer[process]
			target.Store(a)
			s := open(t, valkey.Config{URL: forward(t, &target)})
			check(t, s.Put(t.Context(), "a", "k", []byte("v"), time.Time{}))
			b.await("1", "HLEN", "{lanyard:default}records")

			b.do("REPLICAOF", "NO", "ONE")
			// The old primary never catches up.
			a.do("CONFIG", "SET", "primaryauth", "wrong")
			a.do("REPLICAOF", "127.0.0.1", strconv.Itoa(b.port))
			// It would miss a revocation.
			if _, err := s.HasAny(t.Context(), "revoked"); !errors.Is(err, valkey.ErrReplica) {
				t.Errorf("a read from the old primary gave %v", err)
			}
			target.Store(b)
			eventually(t, func() error { return s.Use(t.Context(), "a", mark("fresh")) })
			if value, err := s.Get(t.Context(), "k"); err != nil || string(value) != "v" {
				t.Errorf("the record is %q (%v)", value, err)
			}
		})
	}
}

// The process, its scripts and the connection are all the same afterwards.
func TestFailoverAndBackReopensNoWindow(t *testing.T) {
	t.Parallel()
	a, b := serve(t), serve(t)
	b.follow(a)
	s := open(t, valkey.Config{URL: a.url()})
	b.await("1", "EXISTS", "{lanyard:default}meta")
	b.do("REPLICAOF", "NO", "ONE")
	used := mark("x")
	check(t, s.Use(t.Context(), "a", used))
	a.follow(b)
	a.do("REPLICAOF", "NO", "ONE")
	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld)
}

func TestAFailedAttachReopensNoWindow(t *testing.T) {
	t.Parallel()
	p := serve(t)
	s := open(t, valkey.Config{URL: p.url()})
	p.do("SAVE")
	used := mark("x")
	check(t, s.Use(t.Context(), "a", used))
	p.kill()
	p.args = append(p.args, "--maxmemory", "1")
	p.start()
	eventually(t, func() error {
		if err := s.Use(t.Context(), "a", used); err == nil || !strings.Contains(err.Error(), "OOM") {
			return fmt.Errorf("the full Valkey gave %w", err)
		}
		return nil
	})
	p.do("CONFIG", "SET", "maxmemory", "0")
	becomes(t, func() error { return s.Use(t.Context(), "a", used) }, store.ErrTooOld)
}
