package workload

import (
	"cmp"
	"io"
	"net/http"
	"net/url"

	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
)

// channel is a way to send a request.
type channel struct {
	transport http.RoundTripper
	// address, if set, is the host and port at which the request goes by mutual TLS, whatever its URL's scheme.
	address string
	// carriesAuthorization is set if the other end is Lanyard's inbound proxy, and is to get the request's own
	// Authorization header.
	carriesAuthorization bool
}

// prepare returns the copy of a request that is sent, still without credentials. Its header may be changed, but shares
// its values with the original's.
func (c channel) prepare(r *http.Request, body io.ReadCloser) *http.Request {
	copied := &struct { // Both take one allocation.
		request http.Request
		url     url.URL
	}{request: *r, url: *r.URL}
	out := &copied.request
	out.URL = &copied.url
	out.Body = body
	out.Header = make(http.Header, len(r.Header)+2)
	for name, values := range r.Header {
		if !header.Same(name, HeaderSubjectToken) && !header.Same(name, HeaderAppAuthorization) {
			out.Header[name] = values[:len(values):len(values)]
		}
	}
	if c.carriesAuthorization {
		out.Header[HeaderAppAuthorization] = out.Header["Authorization"]
	}
	if c.address != "" {
		out.Host = cmp.Or(r.Host, r.URL.Host)
		out.URL.Scheme = "https"
		out.URL.Host = c.address
	}
	return out
}
