package outbound

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

const (
	// interruptedText is what a model reads of a tool call whose answer broke off.
	interruptedText = "The call was cut off before its result, and may or may not have taken effect. " +
		"Either its token was revoked, or the connection to the server was lost."
	// discardEvent ends whatever part of an event has been sent, under a type that MCP clients ignore. An event's last
	// type counts (HTML, section 9.2.6).
	discardEvent = "\nevent: interrupted\n\n"
	// idField begins the line that gives an event an ID.
	idField = "id:"
)

// toolStream is the event stream that answers a request. If that is one tool call and the stream breaks, as it does
// when the token is revoked, it ends with the call's error result. The official SDKs would otherwise wait for the
// result until they time out. A stream with event IDs stays broken, since its client resumes it.
type toolStream struct {
	io.ReadCloser
	request *http.Request
	// matched is how much of idField the current line has begun with, or -1 if it begins otherwise.
	matched   int
	resumable bool
	// ending is what remains to be read, once the stream has broken.
	ending io.Reader
}

// interruptionMeta is the _meta of an interruptedResult.
type interruptionMeta struct {
	Interruption *oauth.Error `json:"lanyard.dev/interruption"`
}

// interruptedResult returns the response that ends a tool call whose connection has broken.
func interruptedResult(id json.RawMessage) ([]byte, error) {
	meta := interruptionMeta{Interruption: oauth.Errorf(oauth.ServerError, "the answer was cut short")}
	return mcp.ToolError(id, interruptedText, meta)
}

// isOpenEventStream reports whether a response is an event stream to which an event can be added.
func isOpenEventStream(response *http.Response) bool {
	return response.StatusCode == http.StatusOK && response.ContentLength < 0 && response.Header["Content-Encoding"] == nil &&
		mcp.IsEventStream(response.Header)
}

func (s *toolStream) Read(p []byte) (int, error) {
	if s.ending != nil {
		return s.ending.Read(p)
	}
	n, err := s.ReadCloser.Read(p)
	s.findEventID(p[:n])
	if err == nil || errors.Is(err, io.EOF) || s.resumable || s.request.Context().Err() != nil {
		return n, err
	}
	id := toolCallID(s.request)
	if id == nil {
		return n, err
	}
	result, failed := interruptedResult(id)
	if failed != nil {
		return n, err
	}
	s.ending = bytes.NewReader(fmt.Appendf(nil, "%sevent: message\ndata: %s\n\n", discardEvent, result))
	return n, nil
}

// findEventID notes whether a line in the next part of the stream gives an event an ID.
func (s *toolStream) findEventID(part []byte) {
	for _, b := range part {
		switch {
		case s.resumable:
			return
		case b == '\n' || b == '\r':
			s.matched = 0
		case s.matched >= 0 && b == idField[s.matched]:
			s.matched++
			s.resumable = s.matched == len(idField)
		default:
			s.matched = -1
		}
	}
}
