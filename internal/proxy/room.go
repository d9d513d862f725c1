package proxy

import (
	"context"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lanyard-oauth/lanyard/internal/overload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// What one direction may hold.
const (
	// maxRequests counts streams and tunnels for as long as they last.
	maxRequests = 1024
	// Past maxKeptAlive the idle connections are closed, and past maxConnections a stranger's, if only the new one.
	maxKeptAlive   = 1024
	maxConnections = 2048
	// maxStreams is for one connection. A gRPC client has only one, and waits for a free stream.
	maxStreams = 250
)

const (
	// evictionGrace is for how long an evicted request may linger before its whole connection is closed. Only an
	// HTTP/2 caller that has stopped reading makes it do so.
	evictionGrace = time.Second
	// maxRoomWait is for how long a request waits for the place of one that was evicted.
	maxRoomWait = 5 * time.Second
)

var errBusy = oauth.Errorf(oauth.TemporarilyUnavailable, "the proxy is at its limit of %d open requests", maxRequests)

// room keeps one server within its limits.
type room struct {
	open        *semaphore.Weighted
	requests    crowd[*http.Request]
	connections crowd[net.Conn]
}

type (
	connectionKey struct{}
	visitKey      struct{}
)

// visit is a request and its connection.
type visit struct {
	request, connection *guest
	trusted             bool
}

func (v *visit) setTrusted(trusted bool) {
	if v.trusted == trusted {
		return
	}
	change := int32(-1)
	if v.trusted = trusted; trusted {
		change = 1
	}
	v.request.trusted.Add(change)
	v.connection.trusted.Add(change)
}

// setTrusted says whether a request keeps its place at a limit, as each does at first. It is for the handler's goroutine.
func setTrusted(r *http.Request, trusted bool) {
	if v, ok := r.Context().Value(visitKey{}).(*visit); ok {
		v.setTrusted(trusted)
	}
}

// limit puts a server's connections under the room's limits.
func (m *room) limit(server *http.Server) {
	inner, innerState := server.ConnContext, server.ConnState
	server.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		plain := overload.Plain(conn) // Closing TLS would wait for the caller to read.
		g, count := m.connections.enter(conn, conn.RemoteAddr().String(), func() { _ = plain.Close() })
		if count > maxKeptAlive {
			server.SetKeepAlivesEnabled(false) // This closes the idle ones.
			server.SetKeepAlivesEnabled(true)
		}
		if count > maxConnections {
			m.connections.makeRoom()
		}
		return context.WithValue(inner(ctx, conn), connectionKey{}, g)
	}
	server.ConnState = func(conn net.Conn, state http.ConnState) {
		innerState(conn, state)
		if state == http.StateHijacked || state == http.StateClosed {
			m.connections.leave(conn)
		}
	}
}

// admit serves the requests for which there is a place.
func (m *room) admit(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !m.takePlace(r.Context()) {
			refuse(w, r, errBusy)
			return
		}
		defer m.open.Release(1)
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		v := &visit{connection: ctx.Value(connectionKey{}).(*guest)}
		var hangUp *time.Timer
		v.request, _ = m.requests.enter(r, r.RemoteAddr, func() {
			hangUp = time.AfterFunc(evictionGrace, v.connection.evict)
			cancel()
			control, past := http.NewResponseController(w), time.Unix(1, 0)
			_, _ = control.SetReadDeadline(past), control.SetWriteDeadline(past)
		})
		v.setTrusted(true)
		defer func() {
			m.requests.leave(r)
			v.setTrusted(false)
			if hangUp != nil {
				hangUp.Stop()
			}
		}()
		next.ServeHTTP(w, r.WithContext(context.WithValue(ctx, visitKey{}, v)))
	}
}

func (m *room) takePlace(ctx context.Context) bool {
	if m.open.TryAcquire(1) {
		return true
	}
	if !m.requests.makeRoom() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, maxRoomWait)
	defer cancel()
	return m.open.Acquire(ctx, 1) == nil
}
