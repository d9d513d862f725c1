package routing

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/roundtrip"
)

// methodOverrides are the headers with which frameworks let a request pass for one of another method.
var methodOverrides = []string{"X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"}

// Request is what a caller sent.
type Request struct {
	// Partial is set if the query and headers are not known, so that they might name any method.
	Partial bool

	method string
	path   Path
	query  string
	header http.Header
}

// NewRequest parses a request whose target is in origin form.
func NewRequest(method, target string, fields http.Header) (Request, error) {
	raw, query, _ := strings.Cut(target, "?")
	p, err := ParsePath(raw)
	return RequestAt(method, p, query, fields), err
}

// RequestAt returns a request whose path has been parsed.
func RequestAt(method string, path Path, query string, fields http.Header) Request {
	return Request{method: method, path: path, query: query, header: fields}
}

// Method returns the method as it was sent.
func (r Request) Method() string { return r.method }

// Target returns the path and query as they were sent.
func (r Request) Target() string {
	if r.query == "" {
		return r.path.written
	}
	return r.path.written + "?" + r.query
}

// OverridesMethod reports whether the request asks a framework to use another method than its own.
func (r Request) OverridesMethod() bool { return len(r.overrides()) > 0 }

// methods returns each method that a server might take the request to have. Methods are case-sensitive (RFC 9110,
// section 9.1), so "get" is GET to one server and an unknown method to another.
func (r Request) methods() []string {
	methods := []string{r.method, strings.ToUpper(r.method)}
	for _, override := range r.overrides() {
		capitals := strings.ToUpper(override)
		methods = append(methods, capitals)
		// Forms write _method=delete, so an override counts as it was written only where that alone makes it unsafe.
		if roundtrip.IsSafe(capitals) {
			methods = append(methods, override)
		}
	}
	slices.Sort(methods)
	return slices.Compact(methods)
}

// overrides returns the methods that the request's headers and query ask a framework to use in place of its own.
func (r Request) overrides() []string {
	var named []string
	for _, name := range methodOverrides {
		named = append(named, header.Values(r.header, name)...)
	}
	for pair := range strings.FieldsFuncSeq(r.query, func(c rune) bool { return c == '&' || c == ';' }) {
		if pair, err := url.QueryUnescape(pair); err == nil {
			if name, value, _ := strings.Cut(pair, "="); header.Fold(strings.TrimLeft(name, " ")) == "-method" { // PHP drops those spaces.
				named = append(named, value)
			}
		}
	}
	return strings.FieldsFunc(strings.Join(named, ","), func(c rune) bool { return c == ',' || c == ' ' })
}

// mayCallTools reports whether a request whose body cannot be seen might carry MCP messages. A server takes them from
// the body of a POST or the like, and from an upgraded connection.
func (r Request) mayCallTools() bool {
	hasBody := func(method string) bool { return !roundtrip.IsSafe(method) && method != http.MethodDelete }
	return r.Partial || r.Upgrades() || slices.ContainsFunc(r.methods(), hasBody)
}

// Upgrades reports whether the request asks for a WebSocket, whose messages no verifier sees.
func (r Request) Upgrades() bool {
	return len(header.Values(r.header, "Sec-WebSocket-Key")) > 0 || strings.EqualFold(r.header.Get("Upgrade"), "websocket")
}

// Reads reports whether a header has a say in what a request needs, or in what an approval covers.
func Reads(name string) bool {
	same := func(other string) bool { return header.Same(other, name) }
	return slices.ContainsFunc(slices.Concat(methodOverrides, mcp.Headers, []string{"Upgrade", "Sec-WebSocket-Key", "Connection"}), same) ||
		approval.BindsHeader(name)
}
