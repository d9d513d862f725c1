package proxy

import (
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/proxy/http1"
)

// Forward streams a request to its target and the answer back. edit completes the outgoing request, from which all
// Lanyard headers have been removed. It runs after the headers that Connection names are removed too, so a caller
// cannot use Connection to remove what edit adds. It may replace a header's values, but must not change them in place.
func Forward(w http.ResponseWriter, r *http.Request, via http.RoundTripper, log *slog.Logger, edit func(*httputil.ProxyRequest)) {
	out := outgoing(w, r)
	body, err := attachBody(w, r, out)
	if err != nil {
		Refuse(w, r, err)
		return
	}
	defer body.detach()
	edit(&httputil.ProxyRequest{In: r, Out: out})
	response, err := via.RoundTrip(out)
	if err != nil {
		Fail(w, r, log, body.blame(err))
		return
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode == http.StatusSwitchingProtocols:
		if err := switchProtocols(w, out, response); err != nil {
			Fail(w, r, log, err)
		}
	case response.StatusCode != http.StatusOK && IsGRPC(r):
		relayAsStatus(w, response)
	default:
		if body.unfinished() && r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close")
		}
		if err := relay(w, r, response); err != nil {
			log.DebugContext(r.Context(), "an answer was cut short", "method", r.Method, "host", r.Host, "error", err)
			panic(http.ErrAbortHandler) // To return would be to pass a part off as the whole.
		}
		if response.StatusCode >= http.StatusMultipleChoices && body.unfinished() {
			FinishEarlyAnswer(w, r)
		}
	}
}

// noUserAgent keeps net/http from adding its own.
var noUserAgent = []string{""}

// outgoing returns the request to send on, without a body. Its 1xx answers go to w.
func outgoing(w http.ResponseWriter, r *http.Request) *http.Request {
	out := r.WithContext(http1.WithInterim(r.Context(), func(interim *http.Response) {
		if r.ProtoAtLeast(1, 1) { // RFC 9110, section 15.2
			relayInterim(w, interim)
		}
	}))
	target := *r.URL
	target.RawPath = uri.EscapedPath(r.URL)
	out.URL = &target
	out.Body = nil
	out.Close = false
	out.Trailer = nil

	out.Header = make(http.Header, len(r.Header))
	copyEndToEnd(out.Header, r.Header)
	RemoveHeaders(out.Header, IsLanyardHeader)
	if _, ok := out.Header["User-Agent"]; !ok {
		out.Header["User-Agent"] = noUserAgent
	}
	if httpguts.HeaderValuesContainsToken(r.Header["Te"], "trailers") {
		out.Header.Set("Te", "trailers")
	}
	// After an upgrade to HTTP/2, further requests would pass unseen. A server is free to decline one.
	if protocol := upgradeOf(r.Header); protocol != "" && !httpguts.HeaderValuesContainsToken([]string{protocol}, "h2c") {
		out.Header.Set("Connection", "Upgrade")
		out.Header.Set("Upgrade", protocol)
	}
	return out
}

// copyEndToEnd copies the headers that are not about one connection (RFC 9110, section 7.6.1). It shares their values.
func copyEndToEnd(to, from http.Header) {
	named := from["Connection"]
	for name, values := range from {
		switch name {
		case "Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization",
			"Te", "Trailer", "Transfer-Encoding", "Upgrade":
		default:
			if !httpguts.HeaderValuesContainsToken(named, name) {
				to[name] = slices.Clip(values)
			}
		}
	}
}

// upgradeOf returns the protocol that a message asks for or switches to, if any.
func upgradeOf(header http.Header) string {
	if !httpguts.HeaderValuesContainsToken(header["Connection"], "Upgrade") {
		return ""
	}
	return header.Get("Upgrade")
}

// relayInterim sends a 1xx answer, and leaves none of its headers to the final one.
func relayInterim(w http.ResponseWriter, interim *http.Response) {
	header := w.Header()
	final := maps.Clone(header)
	clear(header)
	copyEndToEnd(header, interim.Header)
	w.WriteHeader(interim.StatusCode)
	clear(header)
	maps.Copy(header, final)
}

// relay sends an answer on, each part as it comes.
func relay(w http.ResponseWriter, r *http.Request, response *http.Response) error {
	header := w.Header()
	copyEndToEnd(header, response.Header)
	if _, typed := header["Content-Type"]; !typed {
		header["Content-Type"] = nil // net/http would guess one.
	}
	if len(response.Trailer) > 0 {
		header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(response.Trailer)), ", "))
	}
	w.WriteHeader(response.StatusCode)

	flush := http.NewResponseController(w).Flush
	// The head of a stream must not wait for its first part. If that is here already, the two go out together.
	if arrived, ok := response.Body.(interface{ Buffered() int }); response.ContentLength < 0 && r.Method != http.MethodHead &&
		(!ok || arrived.Buffered() == 0) {
		if err := flush(); err != nil {
			return err
		}
	}
	if err := pump(w, response.Body, flush, mcp.IsEventStream(header)); err != nil {
		return err
	}
	if len(response.Trailer) == 0 {
		return nil
	}
	if r.ProtoMajor == 1 { // A short answer that is not yet on its way would get a length, and lose its trailers.
		if err := flush(); err != nil {
			return err
		}
	}
	for name, values := range response.Trailer {
		delete(header, name) // A header of the same name would be sent again as a trailer.
		header[http.TrailerPrefix+name] = values
	}
	return nil
}

// switchProtocols joins the caller's connection to the target's after a 101 answer, until both have ended.
func switchProtocols(w http.ResponseWriter, out *http.Request, response *http.Response) error {
	asked, given := upgradeOf(out.Header), upgradeOf(response.Header)
	target, ok := response.Body.(io.ReadWriteCloser)
	if !ok || asked == "" || !strings.EqualFold(asked, given) {
		return fmt.Errorf("the target switched to the protocol %.40q, and the request was for %.40q", given, asked)
	}
	caller, err := Hijack(w)
	if err != nil {
		return err
	}
	defer caller.Close()
	var head strings.Builder
	head.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = response.Header.Write(&head)
	if _, err := io.WriteString(caller, head.String()+"\r\n"); err == nil {
		Splice(out.Context(), caller, target)
	}
	return nil
}
