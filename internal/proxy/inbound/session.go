package inbound

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
)

// maxStreamSessions is how many sessions one event stream can announce. The transport has it announce one.
const maxStreamSessions = 16

var (
	errSessions       = oauth.Errorf(oauth.InvalidRequest, "a request can have only one %s", mcp.SessionHeader)
	errStreamSessions = errors.New("the app's event stream announces too many sessions")
)

// session keeps one request to its caller's own MCP session. Callers see only IDs that are bound to their subject, and
// the app sees only its own.
type session struct {
	verifier *resourceserver.Verifier
	decision resourceserver.Decision
	streams  *streamSessions
	// sent is the ID in the request's header, if any, and id is the app's form of it.
	sent, id string
	// query is the app's form of the request's query.
	query string
}

// openSession returns the session of a request that is to be served, and adds to the decision if it is somebody else's.
func (g Gate) openSession(r *http.Request, d *resourceserver.Decision, streams *streamSessions) session {
	s := session{verifier: g.Verifier, streams: streams}
	s.query = mcp.ReplaceSessions(r.URL.RawQuery, func(sent string) string {
		if !d.Serves() || (!strings.Contains(sent, verdict.SessionMark) && !streams.has(sent)) {
			return sent
		}
		id, err := g.Verifier.OpenSession(r.Context(), d.Caller(), sent)
		if err != nil {
			g.refuseAfterAll(r.Context(), d, err)
		}
		return id
	})
	switch sent := header.Values(r.Header, mcp.SessionHeader); {
	case !d.Serves() || len(sent) == 0:
	case len(sent) > 1:
		g.refuseAfterAll(r.Context(), d, errSessions)
	case sent[0] != "":
		var err error
		s.sent = sent[0]
		if s.id, err = g.Verifier.OpenSession(r.Context(), d.Caller(), s.sent); err != nil {
			g.refuseAfterAll(r.Context(), d, err)
		}
	}
	s.decision = *d
	return s
}

// refuseAfterAll adds a refusal to a decision that has none.
func (g Gate) refuseAfterAll(ctx context.Context, d *resourceserver.Decision, err error) {
	if d.Refusal != nil {
		return
	}
	d.Refusal = asRefusal(err)
	if d.Resource == "" {
		d.Audit = g.Verifier.Audits(ctx)
	}
}

// asRefusal returns the refusal in an error of the Verifier, or in one of the proxy's own.
func asRefusal(err error) *resourceserver.Error {
	if refusal, ok := errors.AsType[*resourceserver.Error](err); ok {
		return refusal
	}
	e := oauth.AsError(err)
	return &resourceserver.Error{Status: e.HTTPStatus(), Code: string(e.Code), Description: e.Description, Reason: verdict.ReasonOf(e)}
}

// toApp gives a request the app's form of its session's ID. If it asks for an event stream, which may announce a
// session, it asks for that uncompressed.
func (s session) toApp(r *http.Request) {
	if r.Method == http.MethodGet && proxy.AcceptsEventStream(r.Header) {
		r.Header.Set("Accept-Encoding", "identity")
	}
	r.URL.RawQuery = s.query
	if s.sent != "" {
		proxy.RemoveHeaders(r.Header, func(name string) bool { return header.Fold(name) == header.Fold(mcp.SessionHeader) })
		r.Header.Set(mcp.SessionHeader, s.id)
	}
}

// toCaller binds the session's ID in the app's answer to a request, if it has one.
func (s session) toCaller(r *http.Request, response *http.Response) (err error) {
	if r.Method == http.MethodGet && response.ContentLength < 0 && proxy.IsEventStream(response.Header) {
		if err := decompress(response); err != nil {
			return err
		}
		response.Body = s.bindStream(r.Context(), response.Body)
	}
	id := response.Header.Get(mcp.SessionHeader)
	switch id {
	case "":
		return nil
	case s.id:
		id = s.sent
	default:
		id, err = s.bind(r.Context(), id)
	}
	response.Header.Set(mcp.SessionHeader, id)
	return err
}

// bind returns the caller's form of a new session's ID.
func (s session) bind(ctx context.Context, id string) (string, error) {
	if s.decision.Refusal != nil { // A session that only Audit mode let begin ends with that mode.
		return id, nil
	}
	return s.verifier.BindSession(ctx, s.decision.Caller(), id)
}

// bindStream binds the session that an event stream of the HTTP+SSE transport announces. Any other stream is unchanged.
func (s session) bindStream(ctx context.Context, body io.ReadCloser) io.ReadCloser {
	stream := &boundStream{body: body, removals: map[string]func(){}}
	stream.Reader = mcp.ReplaceEndpoint(body, func(query string) (string, error) {
		var failure error
		query = mcp.ReplaceSessions(query, func(id string) string {
			if stream.removals[id] == nil {
				stream.removals[id] = s.streams.add(id)
			}
			bound, err := s.bind(ctx, id)
			failure = errors.Join(failure, err)
			return bound
		})
		if len(stream.removals) > maxStreamSessions {
			return "", errStreamSessions
		}
		return query, failure
	})
	return stream
}

// boundStream is an event stream whose sessions end when it is closed.
type boundStream struct {
	io.Reader
	body     io.Closer
	removals map[string]func() // by the app's ID of each session
}

func (b *boundStream) Close() error {
	err := b.body.Close()
	for _, remove := range b.removals {
		remove()
	}
	clear(b.removals)
	return err
}
