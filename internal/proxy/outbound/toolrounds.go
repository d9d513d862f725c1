package outbound

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
)

const (
	// keptRoundLifetime covers the time that a person has to decide, and then the life of their decision.
	keptRoundLifetime = 15 * time.Minute
	// maxKeptRounds and maxKeptRoundBytes bound keptRounds. A call whose round has been evicted begins at its first.
	maxKeptRounds     = 4096
	maxKeptRoundBytes = 4 << 20
)

// callKey is the same for all the rounds of one tool call for one caller.
type callKey [sha256.Size]byte

// keptRound is the request of a later round that awaits a person's approval.
type keptRound struct {
	body    []byte
	expires time.Time
}

// keptRounds holds the round at which each call waits.
type keptRounds = cache.LRU[callKey, keptRound]

func newKeptRounds() *keptRounds {
	return cache.NewLRU[callKey](cache.Options[keptRound]{MaxEntries: maxKeptRounds, MaxBytes: maxKeptRoundBytes})
}

// toolRounds lets a tool call finish whose tool asks for input, and whose every round needs approval. An SDK that answers
// such questions by itself can only start the call over, which would bring a new requestState that nobody has approved.
// So toolRounds keeps a later round that awaits approval, and sends that when the app starts the same call over.
//
// It grants nothing: the API still lets a round pass only as the person saw it, and only once.
type toolRounds struct {
	next http.RoundTripper
	kept *keptRounds
	// fromApp is the request's header as the app sent it, with its callHeaders.
	fromApp http.Header
}

// toolRound is one request of a tool call.
type toolRound struct {
	key   callKey
	id    json.RawMessage
	body  []byte
	later bool
}

func (t toolRounds) RoundTrip(r *http.Request) (*http.Response, error) {
	round, ok := t.readRound(r)
	if !ok {
		return t.next.RoundTrip(r)
	}
	if !round.later {
		resumed := t.resume(round)
		if resumed == nil {
			return t.next.RoundTrip(r)
		}
		r = withBody(r, resumed)
	}
	response, err := t.next.RoundTrip(r)
	if err != nil || response.StatusCode == http.StatusServiceUnavailable || response.StatusCode == http.StatusTooManyRequests {
		return response, err // The approval may be there still.
	}
	pending := verdict.AskToStartOver(round.id, peekJSON(response))
	if pending == nil {
		t.kept.Remove(round.key)
		return response, nil
	}
	if round.later {
		t.kept.Add(round.key, keptRound{body: round.body, expires: time.Now().Add(keptRoundLifetime)}, cap(round.body))
	}
	_ = response.Body.Close()
	return jsonResponse(r, pending), nil
}

// readRound reads a request, and reports whether it is one tool call that a person could approve.
func (t toolRounds) readRound(r *http.Request) (toolRound, bool) {
	body := bufferedBody(r)
	parsed, err := mcp.Parse(r.Header, body)
	if err != nil || parsed.ID == nil {
		return toolRound{}, false
	}
	extras, err := mcp.Extras(body)
	if err != nil {
		return toolRound{}, false
	}
	first := approval.Call{Method: r.Method, Target: r.URL.String(), Tool: parsed.Calls[0].Tool, Arguments: parsed.Calls[0].Arguments}
	if first.Extras, err = mcp.FirstRound(extras); err != nil {
		return toolRound{}, false
	}
	if first.Headers, err = approval.HeadersOf(r.Header); err != nil {
		return toolRound{}, false
	}
	details, err := first.Encode()
	if err != nil {
		return toolRound{}, false
	}
	key := []byte(details)
	for _, header := range callHeaders {
		key = fmt.Appendf(key, "%q", proxy.HeaderValues(t.fromApp, header.name))
	}
	return toolRound{key: sha256.Sum256(key), id: parsed.ID, body: body, later: mcp.IsLaterRound(extras)}, true
}

// resume returns the body to send in place of a first round, or nil if its call waits at no later one.
func (t toolRounds) resume(first toolRound) []byte {
	kept, found := t.kept.Get(first.key)
	if !found {
		return nil
	}
	body, err := mcp.Resume(kept.body, first.body)
	if err != nil || time.Now().After(kept.expires) {
		t.kept.Remove(first.key)
		return nil
	}
	return body
}

// withBody returns a copy of a request with another body.
func withBody(r *http.Request, body []byte) *http.Request {
	r = r.Clone(r.Context())
	r.Header.Del("Content-Length")
	r.ContentLength = int64(len(body))
	r.Body = io.NopCloser(bytes.NewReader(body))
	r.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	return r
}
