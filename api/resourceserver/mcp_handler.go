package resourceserver

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
)

// around returns a handler that does for next what ToApp and ToCaller do in a proxy. It returns next itself if the request
// can neither begin nor continue a session.
func (s MCPSession) around(r *http.Request, next http.Handler) http.Handler {
	changes := s.sent != "" || s.query != r.URL.RawQuery || asksForStream(r)
	if !changes && !mayBeginSession(r) {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if changes {
			r = r.Clone(r.Context())
			s.ToApp(r)
		}
		bound := &sessionWriter{ResponseWriter: w, session: s, request: r}
		defer bound.end()
		next.ServeHTTP(bound, r)
		bound.begin()
	})
}

// mayBeginSession reports whether the answer to a request could announce a session. Servers answer a GET with an event
// stream whatever its Accept says.
func mayBeginSession(r *http.Request) bool {
	if r.Method == http.MethodPost {
		return strings.HasPrefix(r.Header.Get("Content-Type"), httpx.JSONType) || mcp.AcceptsEventStream(r.Header)
	}
	return r.Method == http.MethodGet
}

// sessionWriter binds the sessions in a handler's answer.
type sessionWriter struct {
	http.ResponseWriter
	session MCPSession
	request *http.Request
	begun   bool
	// err is why the answer was replaced by a refusal.
	err error
	// stream and sessions are set if the answer is an event stream that may announce a session.
	stream   io.WriteCloser
	sessions *announced
}

// begin binds the session in the header, before that is sent.
func (w *sessionWriter) begin() {
	if w.begun {
		return
	}
	w.begun = true
	w.err = w.session.bindHeader(w.request.Context(), w.Header())
	isStream := w.request.Method == http.MethodGet && mcp.IsEventStream(w.Header()) && w.Header().Get("Content-Length") == ""
	if w.err == nil && isStream {
		w.err = w.beginStream()
	}
	if w.err != nil {
		clear(w.Header())
		WriteError(w.ResponseWriter, w.err)
	}
}

// beginStream has the sessions bound that an event stream announces.
func (w *sessionWriter) beginStream() error {
	gzipped, err := removeCoding(w.Header())
	if err != nil {
		return sessionRefusal(err)
	}
	w.sessions = w.session.newAnnounced(w.request.Context())
	w.stream = mcp.NewEndpointWriter(w.ResponseWriter, w.sessions.bind)
	if gzipped {
		w.stream = newGunzipWriter(w.stream)
	}
	return nil
}

// end sends what is left of an event stream, and ends its sessions.
func (w *sessionWriter) end() {
	if w.stream != nil {
		_ = w.stream.Close() // There is nobody left to tell.
		w.sessions.end()
	}
}

func (w *sessionWriter) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.begin()
	}
	if w.err == nil {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *sessionWriter) Write(p []byte) (int, error) {
	w.begin()
	switch {
	case w.err != nil:
		return 0, w.err
	case w.stream != nil:
		return w.stream.Write(p)
	}
	return w.ResponseWriter.Write(p)
}

// ReadFrom lets net/http send a file without copying it.
func (w *sessionWriter) ReadFrom(from io.Reader) (int64, error) {
	w.begin()
	switch {
	case w.err != nil:
		return 0, w.err
	case w.stream != nil:
		return io.Copy(w.stream, from)
	}
	return io.Copy(w.ResponseWriter, from)
}

// FlushError and Unwrap serve http.ResponseController. The other methods below are for handlers that assert an interface.
func (w *sessionWriter) FlushError() error {
	w.begin()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *sessionWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *sessionWriter) Flush() { _ = w.FlushError() }

func (w *sessionWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *sessionWriter) CloseNotify() <-chan bool {
	if notifier, ok := w.ResponseWriter.(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return nil
}
