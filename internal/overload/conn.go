package overload

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
)

// Listener puts a listener's connections under the guard. They all count as one caller's if peer names one, and
// otherwise by their remote address.
func Listener(inner net.Listener, peer string) net.Listener {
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
	c := &conn{Conn: inner, guard: l.guard, peer: l.peer}
	if remote, ok := inner.RemoteAddr().(*net.TCPAddr); ok && c.peer == "" {
		c.peer = remote.IP.String()
	}
	l.guard.mu.Lock()
	l.guard.conns[c] = struct{}{}
	l.guard.mu.Unlock()
	c.guard.grow(connectionWeight)
	return c, nil
}

type conn struct {
	net.Conn
	guard    *guard
	peer     string
	received atomic.Int64 // bytes since a request last ended
	open     atomic.Int64 // weight of the requests under way
}

func (c *conn) weight() int64 {
	if open := c.open.Load(); open > 0 { // What it receives is a body, which may be a long stream.
		return connectionWeight + open
	}
	return connectionWeight + headerWeight*c.received.Load()
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.received.Add(int64(n))
	c.guard.grow(int64(n))
	return n, err
}

func (c *conn) Close() error {
	c.guard.mu.Lock()
	delete(c.guard.conns, c)
	c.guard.mu.Unlock()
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
	if secure, ok := c.(*tls.Conn); ok {
		c = secure.NetConn()
	}
	return context.WithValue(ctx, connKey{}, c)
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
	c.open.Add(r.weight)
	c.guard.grow(r.weight)
	return r
}

// End undoes Begin.
func (r Request) End() {
	if r.conn != nil {
		r.conn.received.Store(0)
		r.conn.open.Add(-r.weight)
	}
}
