package resourceserver

import (
	"compress/gzip"
	"io"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

var errCompressed = oauth.Errorf(oauth.ServerError,
	"the app's event stream is compressed in a way that the proxy cannot read: ask with Accept: text/event-stream, "+
		"or have the app use gzip or no compression").WithStatus(http.StatusBadGateway)

// decompress takes the content coding off an event stream of unknown length. It refuses one that it cannot read, since
// a session announced in it would be open to everybody.
func decompress(response *http.Response) error {
	switch strings.ToLower(strings.Join(response.Header["Content-Encoding"], ",")) {
	case "", "identity":
		return nil
	case "gzip", "x-gzip": // RFC 9110, section 8.4.1.3
		response.Header.Del("Content-Encoding")
		response.Body = &gzipBody{ReadCloser: response.Body}
		return nil
	}
	return errCompressed
}

// gzipBody decompresses a body. It reads nothing before its first Read, so the answer's head need not wait for an event.
type gzipBody struct {
	io.ReadCloser
	plain *gzip.Reader
}

func (b *gzipBody) Read(p []byte) (n int, err error) {
	if b.plain == nil {
		if b.plain, err = gzip.NewReader(b.ReadCloser); err != nil {
			return 0, err
		}
	}
	return b.plain.Read(p)
}
