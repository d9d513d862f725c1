package mcp

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

const (
	// maxHeld is how many bytes of an event are held back while it could announce a session.
	maxHeld = 8 << 10
	// maxLineStart is how many bytes of a line tell its field, and whether it names an endpoint event.
	maxLineStart = 32

	byteOrderMark = "\ufeff"
)

var errEndpoint = errors.New("the app's endpoint event is too long")

// eventStreamType is the media type of server-sent events.
const eventStreamType = "text/event-stream"

// IsEventStream reports whether a message's Content-Type is that of server-sent events, in any case (RFC 9110, section 8.3.1).
func IsEventStream(fields http.Header) bool {
	value := fields.Get("Content-Type")
	return len(value) >= len(eventStreamType) && strings.EqualFold(value[:len(eventStreamType)], eventStreamType)
}

// AcceptsEventStream reports whether a request's Accept names server-sent events.
func AcceptsEventStream(fields http.Header) bool {
	return slices.ContainsFunc(fields["Accept"], func(value string) bool { return strings.Contains(strings.ToLower(value), eventStreamType) })
}

// ReplaceSessions passes each session ID in a query through replace, and leaves all else as it was written. The HTTP+SSE
// transport of revision 2024-11-05 has its ID there. The SDKs name it sessionId, session_id or sessionid, and some
// servers read sessionId[0] as the same.
func ReplaceSessions(query string, replace func(id string) string) string {
	var replaced strings.Builder
	for query != "" {
		end := strings.IndexAny(query, "&;")
		if end < 0 {
			end = len(query)
		}
		pair := query[:end]
		if name, value, _ := strings.Cut(pair, "="); value != "" && strings.HasPrefix(Fold(unescape(name)), "sessionid") {
			id := unescape(value)
			if other := replace(id); other != id {
				pair = name + "=" + url.QueryEscape(other)
			}
		}
		next := min(end+1, len(query))
		replaced.WriteString(pair)
		replaced.WriteString(query[end:next])
		query = query[next:]
	}
	return replaced.String()
}

// HasSession reports whether a query has a session ID.
func HasSession(query string) bool {
	return ReplaceSessions(query, func(string) string { return "" }) != query
}

// unescape decodes part of a query. Like most servers, it leaves a malformed one as it is.
func unescape(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}

// ReplaceEndpoint returns an event stream in which the query of the URL that each endpoint event announces (revision
// 2024-11-05, "HTTP with SSE") has been passed through replace, if it has a session ID. Nothing else is changed. An
// event's type may follow its data, so data with a session ID waits for the event's end, as a client would.
func ReplaceEndpoint(stream io.Reader, replace func(query string) (string, error)) io.Reader {
	return &endpointReader{stream: stream, endpointScanner: endpointScanner{replace: replace}}
}

// NewEndpointWriter is ReplaceEndpoint for a stream that is written. Close writes what is still held back.
func NewEndpointWriter(stream io.Writer, replace func(query string) (string, error)) io.WriteCloser {
	return &endpointWriter{stream: stream, endpointScanner: endpointScanner{replace: replace}}
}

// eventType is what is known so far of an event's type.
type eventType int

const (
	unnamedEvent eventType = iota
	endpointEvent
	otherEvent
)

// endpointScanner follows the lines and events of a stream (HTML, "Interpreting an event stream").
type endpointScanner struct {
	replace func(query string) (string, error)
	// lineStart is the start of the current line, and afterCR is set if the last byte was a carriage return.
	lineStart []byte
	afterCR   bool
	event     eventType
	// held is the event from a line of data on, or nil. If that line has ended, with a session ID, urlEnd is its length.
	held   []byte
	urlEnd int
	// tooLong is set if the event's data was let go for its length.
	tooLong bool
	// ready is what can be read, and err follows it.
	ready []byte
	err   error
}

type endpointReader struct {
	endpointScanner
	stream io.Reader
}

func (e *endpointReader) Read(p []byte) (int, error) {
	for len(e.ready) == 0 && len(p) > 0 {
		if e.err != nil {
			return 0, e.err
		}
		var n int
		n, e.err = e.stream.Read(p)
		if err := e.scan(p[:n]); err != nil {
			e.err = err
		} else if e.err != nil && e.event != endpointEvent {
			e.release()
		}
	}
	n := copy(p, e.ready)
	e.ready = e.ready[n:]
	if len(e.ready) == 0 {
		e.ready = nil // An idle stream keeps no buffer.
	}
	return n, nil
}

type endpointWriter struct {
	endpointScanner
	stream io.Writer
}

func (e *endpointWriter) Write(p []byte) (int, error) {
	if e.err == nil {
		e.err = e.scan(p)
	}
	if err := e.send(); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (e *endpointWriter) Close() error {
	if e.err == nil && e.event != endpointEvent {
		e.release()
	}
	return e.send()
}

// send writes what is ready, and returns the first error of the stream.
func (e *endpointWriter) send() error {
	if len(e.ready) > 0 {
		_, err := e.stream.Write(e.ready)
		e.err = cmp.Or(e.err, err)
		e.ready = nil
	}
	return e.err
}

// scan takes the next part of the stream.
func (e *endpointScanner) scan(part []byte) error {
	for len(part) > 0 {
		length := bytes.IndexAny(part, "\r\n")
		if length < 0 {
			length = len(part)
		}
		if length > 0 {
			e.extendLine(part[:length])
		} else {
			length = 1
			isRestOfCRLF := e.afterCR && part[0] == '\n'
			if !isRestOfCRLF {
				if err := e.endLine(); err != nil {
					return err
				}
			}
		}
		e.afterCR = part[0] == '\r'
		e.pass(part[:length])
		if e.tooLong && e.event == endpointEvent {
			e.ready = nil // It may have the start of the URL.
			return errEndpoint
		}
		part = part[length:]
	}
	return nil
}

// field returns the rest of the current line's start, and whether the line is of a field.
func (e *endpointScanner) field(name string) ([]byte, bool) {
	return bytes.CutPrefix(bytes.TrimPrefix(e.lineStart, []byte(byteOrderMark)), []byte(name+":"))
}

// extendLine notes more of the current line, and begins to hold it back if it could be an endpoint's URL.
func (e *endpointScanner) extendLine(text []byte) {
	e.lineStart = append(e.lineStart, text[:min(len(text), maxLineStart-len(e.lineStart))]...)
	if _, isData := e.field("data"); isData && e.held == nil && e.event != otherEvent && !e.tooLong {
		e.held = []byte{}
	}
}

// pass adds text to what is held back, or else to what can be read.
func (e *endpointScanner) pass(text []byte) {
	if e.held == nil {
		e.ready = append(e.ready, text...)
		return
	}
	e.held = append(e.held, text...)
	if len(e.held) > maxHeld {
		e.tooLong = true
		e.release()
	}
}

// release lets what is held back be read.
func (e *endpointScanner) release() {
	e.ready = append(e.ready, e.held...)
	e.held = nil
	e.urlEnd = 0
}

// endLine acts on a line that is now whole.
func (e *endpointScanner) endLine() error {
	if len(e.lineStart) == 0 {
		return e.endEvent()
	}
	name, namesEvent := e.field("event")
	switch {
	case namesEvent && string(bytes.TrimPrefix(name, []byte(" "))) == "endpoint":
		e.event = endpointEvent
	case namesEvent:
		e.event = otherEvent
	case e.held != nil && e.urlEnd == 0:
		if start, end := findQuery(e.held); HasSession(string(e.held[start:end])) {
			e.urlEnd = len(e.held)
		} else {
			e.release()
		}
	}
	e.lineStart = e.lineStart[:0]
	return nil
}

// endEvent releases an event, with the query replaced if it is an endpoint's.
func (e *endpointScanner) endEvent() error {
	if e.event == endpointEvent && e.urlEnd > 0 {
		start, end := findQuery(e.held[:e.urlEnd])
		query, err := e.replace(string(e.held[start:end]))
		if err != nil {
			return err
		}
		e.held = slices.Replace(e.held, start, end, []byte(query)...)
	}
	e.release()
	e.event = unnamedEvent
	e.tooLong = false
	return nil
}

// findQuery returns the bounds of a URL's query, which are equal if it has none.
func findQuery(address []byte) (start, end int) {
	address, _, _ = bytes.Cut(address, []byte("#"))
	_, query, _ := bytes.Cut(address, []byte("?"))
	return len(address) - len(query), len(address)
}
