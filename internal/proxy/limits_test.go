package proxy_test

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
)

// A body has no limit here: it is the application's, and is streamed.
func TestOversizedAndEndlessHeadersReachNobody(t *testing.T) {
	t.Parallel()
	listener := listen(t)
	run(t, proxy.Server{Handler: unreached(t), Log: slog.New(slog.DiscardHandler)}, listener)
	address := listener.Addr().String()
	get(t, &http.Client{}, "http://"+address, "X-Large", strings.Repeat("x", httpx.MaxHeaders)).is(t, http.StatusRequestHeaderFieldsTooLarge)

	conn := must(net.Dial("tcp", address))
	defer conn.Close()
	must(io.WriteString(conn, "GET / HTTP/1.1\r\nHost: app\r\n"))
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	if _, err := io.ReadAll(conn); err != nil {
		t.Errorf("the proxy does not hang up: %v", err)
	}
}
