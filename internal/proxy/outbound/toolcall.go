package outbound

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/proxy/http1"
)

// maxRefusalBody is the size of the largest refusal that is read for its OAuth error.
const maxRefusalBody = 8 << 10

// toolRefusals turns a 403 for one MCP tool call into that call's error result. A 403 asks a client to step up, which an
// app that leaves OAuth to the proxy cannot do. Its model can act on a tool's error, whereas a 403 ends the whole session
// of the Python SDK. The same goes for a 401 for the pod's token, as after a revocation, and for a call that is cut
// off before its answer begins. See also toolStream.
type toolRefusals struct {
	next http.RoundTripper
	call *access.Call
	// hasSentToken reports whether the request went with the pod's token. Otherwise a 401 asks the app to sign in.
	hasSentToken func() bool
}

// refusalMeta is the _meta of such a result.
type refusalMeta struct {
	Refusal *oauth.Error `json:"lanyard.dev/refusal"`
}

// leavesOAuthToProxy reports whether a request could be that of an MCP client which has no credentials of its own.
func leavesOAuthToProxy(r *http.Request) bool {
	return r.Method == http.MethodPost && r.Header["Authorization"] == nil && mcp.AcceptsEventStream(r.Header)
}

func (t toolRefusals) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := t.next.RoundTrip(r)
	if err == nil && isOpenEventStream(response) {
		response.Body = &toolStream{ReadCloser: response.Body, request: r}
		return response, nil
	}
	own, _ := errors.AsType[*oauth.Error](err)
	refused := (own != nil && own.HTTPStatus() == http.StatusForbidden) || (err == nil && t.isRefusal(response))
	cutOff := own != nil && errors.Is(err, http1.ErrUnanswered) && t.hasSentToken() && r.Context().Err() == nil
	if !refused && !cutOff {
		return response, err
	}
	id := toolCallID(r)
	if id == nil {
		return response, err
	}
	if own != nil {
		t.call.Refused(own, err)
		if cutOff {
			return toolInterruption(r, id)
		}
		return toolError(r, id, own)
	}
	refusal := peekRefusal(response)
	if refusal == nil {
		return response, nil
	}
	_ = response.Body.Close()
	return toolError(r, id, refusal)
}

// isRefusal reports whether an API's answer is a refusal that the app could do nothing about.
func (t toolRefusals) isRefusal(response *http.Response) bool {
	return response.StatusCode == http.StatusForbidden || (response.StatusCode == http.StatusUnauthorized && t.hasSentToken())
}

// toolCallID returns the ID of a request that is one tool call, or nil.
func toolCallID(r *http.Request) json.RawMessage {
	parsed, _ := mcp.Parse(r.Header, bufferedBody(r))
	return parsed.ID
}

// bufferedBody returns a request's body, or nil for one that is streamed, and so cannot be read again.
func bufferedBody(r *http.Request) []byte {
	if r.GetBody == nil {
		return nil
	}
	body, err := r.GetBody()
	if err != nil {
		return nil
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	if err != nil {
		return nil
	}
	return data
}

// peekRefusal returns the OAuth error in a response, or nil. The body can still be read whole.
func peekRefusal(response *http.Response) *oauth.Error {
	var refusal oauth.Error
	if json.Unmarshal(peekJSON(response), &refusal) != nil || refusal.Code == "" || refusal.Description == "" {
		return nil
	}
	return &refusal
}

// peekJSON returns as much of a response as a refusal can take, or nil if it is not JSON. The body can still be read whole.
func peekJSON(response *http.Response) []byte {
	if !strings.HasPrefix(response.Header.Get("Content-Type"), httpx.JSONType) {
		return nil
	}
	head, err := io.ReadAll(io.LimitReader(response.Body, maxRefusalBody))
	response.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), response.Body), response.Body}
	if err != nil {
		return nil
	}
	return head
}

func toolError(r *http.Request, id json.RawMessage, refusal *oauth.Error) (*http.Response, error) {
	body, err := mcp.ToolError(id, "The call was refused: "+refusal.Description, refusalMeta{Refusal: refusal})
	if err != nil {
		return nil, err
	}
	return jsonResponse(r, body), nil
}

func toolInterruption(r *http.Request, id json.RawMessage) (*http.Response, error) {
	body, err := interruptedResult(id)
	if err != nil {
		return nil, err
	}
	return jsonResponse(r, body), nil
}

func jsonResponse(r *http.Request, body []byte) *http.Response {
	return &http.Response{
		StatusCode:    http.StatusOK,
		Header:        http.Header{"Content-Type": {httpx.JSONType}, "Content-Length": {strconv.Itoa(len(body))}},
		Body:          io.NopCloser(bytes.NewReader(body)),
		ContentLength: int64(len(body)),
		Request:       r,
	}
}
