package resourceserver

import (
	"cmp"
	"compress/gzip"
	"errors"
	"io"
	"iter"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

var errCompressed = oauth.Errorf(oauth.ServerError,
	"the app's event stream is compressed in a way that Lanyard cannot read: ask with Accept: text/event-stream, "+
		"or have the app use gzip or no compression").WithStatus(http.StatusBadGateway)

// removeCoding takes the content coding out of an event stream's header, and reports whether the stream must be
// decompressed to match. It refuses a coding that it cannot read, since a session announced in it would be open to everybody.
func removeCoding(fields http.Header) (gzipped bool, err error) {
	switch strings.ToLower(strings.Join(fields["Content-Encoding"], ",")) {
	case "", "identity":
		return false, nil
	case "gzip", "x-gzip": // RFC 9110, section 8.4.1.3
		fields.Del("Content-Encoding")
		return true, nil
	}
	return false, errCompressed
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

// gunzipWriter is gzipBody for a stream that is written. The decompressor takes turns with the handler as a coroutine,
// so a Write has passed on its events when it returns, and a Flush after it sends them.
type gunzipWriter struct {
	plain io.WriteCloser
	// unread is what the decompressor has yet to take of the current Write.
	unread []byte
	// resume runs the decompressor until it needs more, and reports whether it goes on. If not, err says why.
	resume func() (struct{}, bool)
	stop   func()
	err    error
}

func newGunzipWriter(plain io.WriteCloser) *gunzipWriter {
	w := &gunzipWriter{plain: plain}
	w.resume, w.stop = iter.Pull(func(yield func(struct{}) bool) {
		compressed := writtenBytes{unread: &w.unread, wait: yield}
		_, w.err = io.Copy(plain, &gzipBody{ReadCloser: io.NopCloser(compressed)})
	})
	return w
}

func (w *gunzipWriter) Write(p []byte) (int, error) {
	w.unread = p
	if _, goesOn := w.resume(); !goesOn {
		return 0, cmp.Or(w.err, io.ErrClosedPipe)
	}
	return len(p), nil
}

// Close passes on the rest of the stream, and closes what it is written to.
func (w *gunzipWriter) Close() error {
	w.stop()
	return errors.Join(w.err, w.plain.Close())
}

// writtenBytes reads what is written to a gunzipWriter.
type writtenBytes struct {
	unread *[]byte
	// wait returns at the next Write, or with false at Close.
	wait func(struct{}) bool
}

func (b writtenBytes) Read(p []byte) (int, error) {
	for len(*b.unread) == 0 {
		if !b.wait(struct{}{}) {
			return 0, io.EOF
		}
	}
	n := copy(p, *b.unread)
	*b.unread = (*b.unread)[n:]
	return n, nil
}
