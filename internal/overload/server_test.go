package overload_test

import (
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/overload"
)

// scale sends what its caller counts for, while it serves or refuses a request.
type scale struct {
	caller  string
	weights chan int64
}

func (s scale) ServeHTTP(http.ResponseWriter, *http.Request) { s.weights <- overload.Weight(s.caller) }

func (s scale) Refuse(w http.ResponseWriter, r *http.Request, _ error) { s.ServeHTTP(w, r) }

func listen(t *testing.T) net.Listener {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	return overload.Listener(listener, t.Name())
}

func TestWhatAServersCallerCountsFor(t *testing.T) {
	overload.LiftCeiling()
	for name, c := range map[string]struct {
		http2       bool
		header, kib int64
	}{
		"HTTP/1.1":                    {header: 10, kib: 32 + 16 + 10},
		"a refusal for large headers": {header: 100, kib: 32 + 16 + 100},
		"HTTP/2":                      {http2: true, header: 10, kib: 32 + 512 + 16 + 10},
	} {
		t.Run(name, func(t *testing.T) {
			listener, handler, protocols := listen(t), scale{t.Name(), make(chan int64, 1)}, new(http.Protocols)
			protocols.SetHTTP1(!c.http2)
			protocols.SetUnencryptedHTTP2(c.http2)
			server, transport := httpx.NewServer(handler, slog.New(slog.DiscardHandler)), &http.Transport{Protocols: protocols}
			server.Protocols = protocols
			go func() { _ = server.Serve(listener) }()
			defer server.Close()
			for range 2 { // The second is on a connection that has been idle.
				request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+listener.Addr().String(), nil)
				if err != nil {
					t.Fatal(err)
				}
				request.Header.Set("X-Large", strings.Repeat("x", int(c.header<<10)))
				response, err := transport.RoundTrip(request)
				if err != nil {
					t.Fatal(err)
				}
				_ = response.Body.Close()
				if kib := <-handler.weights >> 10; kib != c.kib {
					t.Errorf("it counts for %d KiB, want %d", kib, c.kib)
				}
			}
		})
	}
}

func TestACollectionAloneHasTheGuardLook(t *testing.T) {
	listener := listen(t)
	near, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer near.Close()
	far, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer far.Close()
	defer overload.Begin(overload.ConnContext(t.Context(), far), 8<<20).End()

	runtime.GC() // It has to go on after the first.
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(96 << 20))
	held := make([]byte, 65<<20)
	for range 600 {
		runtime.GC()
		_ = near.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
		if _, err = near.Read(make([]byte, 1)); errors.Is(err, io.EOF) {
			break
		}
	}
	if runtime.KeepAlive(held); !errors.Is(err, io.EOF) {
		t.Errorf("the connection is still open: %v", err)
	}
}
