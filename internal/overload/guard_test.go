package overload

import (
	"bytes"
	"crypto/tls"
	"log/slog"
	"net"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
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
	r.look()
}

func (r *rig) look() { r.guard.grow(lookEvery) }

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
	r.look() // What was freed is not known yet.
	r.wantOpen(t, flooder, 400)
	r.wantOpen(t, gateway, 99)
	if log := r.log.String(); strings.Count(log, "\n") != 1 || !strings.Contains(log, "connections=500 peer="+flooder) {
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
	r.connect(t, gateway, "", 40)
	r.collect()
	r.wantOpen(t, gateway, 40)
	if !strings.Contains(r.log.String(), "connections=50 peer=shop/web") {
		t.Errorf("the log has %s", &r.log)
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
