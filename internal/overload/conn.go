package overload

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"sync"
)

// Listener puts a listener's connections under the guard. They all count as one caller's if peer names one, and
// otherwise by their remote address.
func Listener(inner net.Listener, peer string) net.Listener {
	followCollections()
	return &listener{Listener: inner, guard: process, peer: peer}
}

type listener struct {
	net.Listener
	guard *guard
	peer  string
}

func (l *listener) Accept() (net.Conn, error) {
	inner, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c, name := &conn{Conn: inner, guard: l.guard}, l.peer
	if remote, ok := inner.RemoteAddr().(*net.TCPAddr); ok && name == "" {
		name = remote.IP.String()
	}
	l.guard.add(c, name)
	return c, nil
}

// Weights only compare callers, and pace the looks at memory.
const (
	connectionWeight = 32 << 10
	requestWeight    = 16 << 10
	// multiplexWeight is for what open HTTP/2 streams hold out of a handler's sight: unread answers, and net/http's own
	// refusals. That can be tens of MiB, so a light caller has room for one such connection only.
	multiplexWeight = lightPeer / 2
	// headerWeight is for each byte of unfinished headers: many small ones take that much more in a map.
	headerWeight = 16
)

// holding is what a connection keeps in memory.
type holding struct {
	received int64 // bytes since a request last ended
	open     int64 // weight of the requests under way
	streams  int64 // multiplexWeight, while an HTTP/2 stream is open
	served   bool  // a request has begun
	http2    bool
	closed   bool
}

func (h *holding) enter(state http.ConnState) {
	if state == http.StateIdle && !h.served { // Only HTTP/2 is idle before its first request, with or without TLS.
		h.http2 = true
	}
	switch {
	case state == http.StateActive && h.http2:
		h.streams = multiplexWeight
	case state == http.StateIdle && h.http2:
		h.streams = 0
	case state == http.StateIdle:
		h.received = 0 // net/http has thrown away the body that the handler left.
	}
}

func (h holding) weight() int64 {
	switch {
	case h.closed:
		return h.open
	case h.open > 0: // What it receives is a body, which may be a long stream.
		return connectionWeight + h.streams + h.open
	}
	return connectionWeight + h.streams + headerWeight*h.received
}

type conn struct {
	net.Conn
	guard *guard
	peer  *peer

	mu    sync.Mutex
	holds holding
}

func (c *conn) weight() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.holds.weight()
}

// update changes what the connection holds. The guard may close it for that.
func (c *conn) update(edit func(*holding)) {
	c.mu.Lock()
	before := c.holds.weight()
	edit(&c.holds)
	change := c.holds.weight() - before
	held := c.peer.weight.Add(change)
	c.mu.Unlock()
	if change > 0 {
		c.guard.grew(c, change, held)
	} else if held == 0 {
		c.guard.forget(c.peer)
	}
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.update(func(h *holding) { h.received += int64(n) })
	c.guard.took(int64(n)) // A body adds no weight, but takes its memory only now.
	return n, err
}

func (c *conn) Close() error {
	c.guard.remove(c)
	c.update(func(h *holding) { h.closed = true })
	return c.Conn.Close()
}

// CloseWrite is how net/http gets a refusal to a caller that is still sending, and how a tunnel passes on an end.
func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

type connKey struct{}

// ConnContext is for the field of that name in an http.Server.
func ConnContext(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, Plain(c))
}

// ConnState is for the field of that name in an http.Server.
func ConnState(nc net.Conn, state http.ConnState) {
	if c, ok := Plain(nc).(*conn); ok {
		c.update(func(h *holding) { h.enter(state) })
	}
}

// Plain is the connection beneath TLS, or c itself if it has none.
func Plain(c net.Conn) net.Conn {
	if secure, ok := c.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return c
}

// Request is one that is under way.
type Request struct {
	conn   *conn
	weight int64
}

// Begin counts a request that holds size bytes against its connection, until End.
func Begin(ctx context.Context, size int64) Request {
	c, ok := ctx.Value(connKey{}).(*conn)
	if !ok {
		return Request{}
	}
	r := Request{c, requestWeight + size}
	c.update(func(h *holding) { h.served, h.open = true, h.open+r.weight })
	return r
}

// End undoes Begin.
func (r Request) End() {
	if r.conn != nil {
		r.conn.update(func(h *holding) { h.received, h.open = 0, h.open-r.weight })
	}
}
