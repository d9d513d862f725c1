package overload

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// wire is a connection from an address, which always has more to read.
type wire struct {
	net.Conn
	from   string
	closed bool
}

func (w *wire) RemoteAddr() net.Addr       { return &net.TCPAddr{IP: net.ParseIP(w.from)} }
func (w *wire) Read(p []byte) (int, error) { return len(p), nil }
func (w *wire) Close() error {
	w.closed = true
	return nil
}

type rig struct {
	net.Listener
	guard  *guard
	memory usage
	wires  []*wire
	log    bytes.Buffer
}

func newRig() *rig {
	r := &rig{memory: usage{live: 200, limit: 300, collection: 1}}
	r.guard = newGuard(func() usage { return r.memory })
	r.guard.log.Store(slog.New(slog.NewTextHandler(&r.log, nil)))
	return r
}

func (r *rig) Accept() (net.Conn, error) { return r.wires[len(r.wires)-1], nil }

func (r *rig) connect(t *testing.T, from, peer string, n int) (last net.Conn) {
	t.Helper()
	l := &listener{Listener: r, guard: r.guard, peer: peer}
	for range n {
		r.wires = append(r.wires, &wire{from: from})
		var err error
		if last, err = l.Accept(); err != nil {
			t.Fatal(err)
		}
	}
	return last
}

// collect ends a collection that leaves too much, and has the guard look.
func (r *rig) collect() {
	r.memory.live, r.memory.collection = 201, r.memory.collection+1
	r.guard.look()
}

func (r *rig) wantOpen(t *testing.T, from string, want int) {
	t.Helper()
	got := 0
	for _, w := range r.wires {
		if w.from == from && !w.closed {
			got++
		}
	}
	if got != want {
		t.Errorf("%s has %d connections, want %d", from, got, want)
	}
}

const flooder, gateway, agent = "192.0.2.1", "192.0.2.2", "192.0.2.3"

func TestTheHeaviestCallerIsCutOffOnlyWhileMemoryIsShort(t *testing.T) {
	r := newRig()
	r.connect(t, gateway, "", 99)
	r.connect(t, flooder, "", 900)
	r.connect(t, agent, "", 1)
	r.wantOpen(t, flooder, 900)

	r.collect()
	r.guard.look() // What was freed is not known yet.
	r.wantOpen(t, flooder, 400)
	r.wantOpen(t, gateway, 99)
	if log := r.log.String(); strings.Count(log, "\n") != 1 || !strings.Contains(log, "peer="+flooder) {
		t.Errorf("the log has %s", log)
	}

	for range 20 {
		r.collect()
	}
	r.wantOpen(t, agent, 1)
	if left := len(r.guard.conns); left > 1+2*lightPeer/connectionWeight {
		t.Errorf("%d connections are left", left)
	}
}

func TestWhatAConnectionHoldsCounts(t *testing.T) {
	for name, hold := range map[string]func(c net.Conn) (release func()){
		"headers that never end": func(c net.Conn) func() {
			_, _ = c.Read(make([]byte, 8<<10))
			return func() { Begin(ConnContext(t.Context(), c), 0).End() }
		},
		"a request under way": func(c net.Conn) func() {
			return Begin(ConnContext(t.Context(), tls.Server(c, nil)), 128<<10).End
		},
	} {
		for _, released := range []bool{false, true} {
			r := newRig()
			r.connect(t, gateway, "", 40)
			for range 20 {
				if release := hold(r.connect(t, flooder, "", 1)); released {
					release()
				}
			}
			r.collect()
			if want := map[bool]string{false: flooder, true: gateway}[released]; !strings.Contains(r.log.String(), "peer="+want) {
				t.Errorf("%s, released %t: the log has %s", name, released, &r.log)
			}
		}
	}
}

func TestANamedCallerIsOneWhateverItsAddress(t *testing.T) {
	r := newRig()
	r.connect(t, flooder, "shop/web", 30)
	r.connect(t, agent, "shop/web", 30)
	r.connect(t, gateway, "", 32)
	r.collect()
	r.wantOpen(t, gateway, 32)
	if left := len(r.guard.conns); left != 64 || !strings.Contains(r.log.String(), "peer=shop/web") {
		t.Errorf("%d connections are left, and the log has %s", left, &r.log)
	}
}

func TestACallerCannotTakeBackAtOnceWhatItLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig()
		r.connect(t, flooder, "", 200)
		r.collect()
		r.memory.live = 0
		for _, step := range []struct {
			wait time.Duration
			want int
		}{{0, 100}, {ceilingDoubles / 2, 141}, {ceilingDoubles / 2, 200}, {ceilingLasts, 1200}} {
			time.Sleep(step.wait)
			r.connect(t, flooder, "", 1000)
			r.wantOpen(t, flooder, step.want)
		}
		if lines := strings.Count(r.log.String(), "peer="+flooder); lines != 3 {
			t.Errorf("want a line for each of three moments, got %s", &r.log)
		}
	})
}

func TestTheCeilingIsForEveryCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig()
		r.connect(t, flooder, "", 200)
		r.collect()
		r.connect(t, gateway, "", 200)
		r.wantOpen(t, gateway, 100)
		Begin(ConnContext(t.Context(), r.connect(t, agent, "", 1)), 101*connectionWeight)
		r.wantOpen(t, agent, 0)
	})
}

// Hanging up frees nothing until the handlers return, and they may be waiting to write their audit lines.
func TestRequestsOfAClosedConnectionCountUntilTheyEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig()
		request := Begin(ConnContext(t.Context(), r.connect(t, flooder, "", 1)), 8<<20)
		r.collect()
		r.connect(t, flooder, "", 1)
		r.wantOpen(t, flooder, 0)
		request.End()
		r.connect(t, flooder, "", 1)
		r.wantOpen(t, flooder, 1)
	})
}

func TestOthersDoNotPayForTheRequestsOfAClosedConnection(t *testing.T) {
	r := newRig()
	r.connect(t, gateway, "", 100)
	Begin(ConnContext(t.Context(), r.connect(t, flooder, "", 1)), 32<<20)
	for range 5 {
		r.collect()
	}
	r.wantOpen(t, flooder, 0)
	r.wantOpen(t, gateway, 100)
}

func TestReadingABodyHasTheGuardLook(t *testing.T) {
	r := newRig()
	c := r.connect(t, flooder, "", 1)
	Begin(ConnContext(t.Context(), c), 8<<20)
	r.memory.live = 201
	r.wantOpen(t, flooder, 1)
	_, _ = c.Read(make([]byte, lookEvery))
	r.wantOpen(t, flooder, 0)
}

func TestALightCallerHasOneHTTP2ConnectionWithOpenStreams(t *testing.T) {
	r := newRig()
	pass := func(from string, states ...http.ConnState) {
		c := r.connect(t, from, "", 1)
		for _, state := range append([]http.ConnState{http.StateNew, http.StateActive, http.StateIdle}, states...) {
			ConnState(c, state)
		}
	}
	for range 3 {
		pass(flooder, http.StateActive)
		pass(agent, http.StateActive, http.StateIdle)
	}
	pass(agent, http.StateActive)
	for range 5 {
		r.collect()
	}
	r.wantOpen(t, flooder, 1)
	r.wantOpen(t, agent, 4)
}

func TestABodyThatWasThrownAwayDoesNotCount(t *testing.T) {
	r := newRig()
	c := r.connect(t, agent, "", 1)
	Begin(ConnContext(t.Context(), c), 100<<10).End()
	_, _ = c.Read(make([]byte, 100<<10))
	ConnState(c, http.StateIdle)
	r.collect()
	r.wantOpen(t, agent, 1)
}

func TestNothingIsKeptOfCallersThatHaveLeft(t *testing.T) {
	r := newRig()
	var group sync.WaitGroup
	for i := range 200 {
		c := r.connect(t, fmt.Sprint("192.0.2.", i%5), "", 1)
		group.Go(func() { _, _ = c.Read(make([]byte, 100)) })
		group.Go(func() { Begin(ConnContext(t.Context(), c), 100).End() })
		group.Go(func() { _ = c.Close() })
	}
	group.Wait()
	if len(r.guard.conns)+len(r.guard.peers) > 0 {
		t.Errorf("%d connections and %d callers are left", len(r.guard.conns), len(r.guard.peers))
	}
}

func TestHalving(t *testing.T) {
	for _, c := range []struct {
		weights []int64
		want    int64
	}{{nil, 1}, {[]int64{1, 1, 1}, 1}, {[]int64{100}, 50}, {[]int64{90, 4, 6}, 40}, {[]int64{60, 40}, 25}, {[]int64{2, 60, 38}, 24}} {
		for i := range c.weights {
			c.weights[i] *= lightPeer
		}
		if got := halving(c.weights).weight; got != c.want*lightPeer {
			t.Errorf("%v: %d, want %d", c.weights, got, c.want*lightPeer)
		}
	}
}

func TestUsageIsTheRuntimes(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(96 << 20))
	runtime.GC()
	before := runtimeUsage()
	held := make([]byte, 65<<20)
	runtime.GC()
	if after := runtimeUsage(); before.short() || !after.short() || after.collection <= before.collection {
		t.Errorf("from %+v to %+v", before, after)
	}
	runtime.KeepAlive(held)
}
