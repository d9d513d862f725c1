package resourceserver

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
)

// maxStreamSessions is how many sessions one event stream can announce. The transport has it announce one.
const maxStreamSessions = 16

var (
	errSessions       = oauth.Errorf(oauth.InvalidRequest, "a request can have only one %s", mcp.SessionHeader)
	errStreamSessions = errors.New("the app's event stream announces too many sessions")
)

// MCPSession keeps one request to its caller's own MCP session. Callers see only IDs that are bound to their subject, and
// the app sees only its own. The type is for reverse proxies: [Verifier.Protect] does this by itself, and also binds the
// caller's rights.
type MCPSession struct {
	verifier *Verifier
	binder   sessionBinder
	caller   *Caller
	// audited is set if only Audit mode lets the request pass.
	audited bool
	// sent is the ID in the request's header, if any, and id is the app's form of it.
	sent, id string
	// query is the app's form of the request's query.
	query string
}

// sessionBinder turns the app's ID of a session into the caller's, and back.
type sessionBinder interface {
	BindSession(ctx context.Context, caller *Caller, id string) (string, error)
	OpenSession(ctx context.Context, caller *Caller, bound string) (string, error)
}

// MCPSession returns the session of a request that is to be served, and adds a refusal to the decision if it is
// somebody else's.
func (v *Verifier) MCPSession(r *http.Request, d *Decision) MCPSession {
	return v.sessionBoundBy(v, r, d)
}

func (v *Verifier) sessionBoundBy(binder sessionBinder, r *http.Request, d *Decision) MCPSession {
	open := func(sent string) string {
		id, err := binder.OpenSession(r.Context(), d.Caller(), sent)
		if refusal, refused := errors.AsType[*Error](err); refused {
			v.refuseAfterAll(r.Context(), d, refusal)
		}
		return id
	}
	s := MCPSession{verifier: v, binder: binder}
	s.query = mcp.ReplaceSessions(r.URL.RawQuery, func(sent string) string {
		if !d.Serves() || (!strings.Contains(sent, verdict.SessionMark) && !v.streams.has(sent)) {
			return sent
		}
		return open(sent)
	})
	switch sent := header.Values(r.Header, mcp.SessionHeader); {
	case !d.Serves() || len(sent) == 0:
	case len(sent) > 1:
		v.refuseAfterAll(r.Context(), d, sessionRefusal(errSessions))
	case sent[0] != "":
		s.sent = sent[0]
		s.id = open(s.sent)
	}
	s.caller = d.Caller()
	s.audited = d.Refusal != nil
	return s
}

// refuseAfterAll adds a refusal to a decision that has none.
func (v *Verifier) refuseAfterAll(ctx context.Context, d *Decision, refusal *Error) {
	if d.Refusal != nil {
		return
	}
	d.Refusal = refusal
	if d.Resource == "" {
		d.Audit = v.Audits(ctx)
	}
}

// asksForStream reports whether a request is for an event stream, which may announce a session.
func asksForStream(r *http.Request) bool {
	return r.Method == http.MethodGet && mcp.AcceptsEventStream(r.Header)
}

// ToApp gives a copy of the request the app's form of its session's ID. If it asks for an event stream, it asks for
// that uncompressed.
func (s MCPSession) ToApp(r *http.Request) {
	if asksForStream(r) {
		r.Header.Set("Accept-Encoding", "identity")
	}
	r.URL.RawQuery = s.query
	if s.sent != "" {
		maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return header.Same(name, mcp.SessionHeader) })
		r.Header.Set(mcp.SessionHeader, s.id)
	}
}

// ToCaller binds the session's ID in the app's answer to a request, if it has one.
func (s MCPSession) ToCaller(r *http.Request, response *http.Response) error {
	if r.Method == http.MethodGet && response.ContentLength < 0 && mcp.IsEventStream(response.Header) {
		gzipped, err := removeCoding(response.Header)
		if err != nil {
			return err
		}
		if gzipped {
			response.Body = &gzipBody{ReadCloser: response.Body}
		}
		sessions := s.newAnnounced(r.Context())
		response.Body = &boundStream{Reader: mcp.ReplaceEndpoint(response.Body, sessions.bind), body: response.Body, sessions: sessions}
	}
	return s.bindHeader(r.Context(), response.Header)
}

// bindHeader binds the session's ID in the header of an answer, if it has one.
func (s MCPSession) bindHeader(ctx context.Context, fields http.Header) (err error) {
	id := fields.Get(mcp.SessionHeader)
	switch id {
	case "":
		return nil
	case s.id:
		id = s.sent
	default:
		id, err = s.bind(ctx, id)
	}
	fields.Set(mcp.SessionHeader, id)
	return err
}

// bind returns the caller's form of a new session's ID.
func (s MCPSession) bind(ctx context.Context, id string) (string, error) {
	if s.audited { // A session that only Audit mode let begin ends with that mode.
		return id, nil
	}
	return s.binder.BindSession(ctx, s.caller, id)
}

// announced holds the sessions that one event stream of the HTTP+SSE transport has announced.
type announced struct {
	ctx      context.Context
	session  MCPSession
	removals map[string]func() // by the app's ID of each session
}

func (s MCPSession) newAnnounced(ctx context.Context) *announced {
	return &announced{ctx: ctx, session: s, removals: map[string]func(){}}
}

// bind notes the sessions in the query of an endpoint's URL, and returns the caller's form of it.
func (a *announced) bind(query string) (string, error) {
	var failure error
	query = mcp.ReplaceSessions(query, func(id string) string {
		if a.removals[id] == nil {
			a.removals[id] = a.session.verifier.streams.add(id)
		}
		bound, err := a.session.bind(a.ctx, id)
		failure = errors.Join(failure, err)
		return bound
	})
	if len(a.removals) > maxStreamSessions {
		return "", errStreamSessions
	}
	return query, failure
}

// end forgets the sessions, once their stream has ended.
func (a *announced) end() {
	for _, remove := range a.removals {
		remove()
	}
	clear(a.removals)
}

// boundStream is an event stream whose sessions end when it is closed.
type boundStream struct {
	io.Reader
	body     io.Closer
	sessions *announced
}

func (b *boundStream) Close() error {
	defer b.sessions.end()
	return b.body.Close()
}
