package mcp

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func tagSessions(query string) (string, error) {
	return ReplaceSessions(query, func(id string) string { return id + ".tag" }), nil
}

func TestOnlyTheEndpointsSessionIsReplaced(t *testing.T) {
	// TAG marks where a tag must appear.
	for _, stream := range []string{
		"event: endpoint\ndata: /messages?a=%2f&sessionId=1TAG#top\n\nevent: endpoint\ndata: /?sessionId=2TAG\n\n",
		": hello\r\n\r\nevent:endpoint\r\nid: 1\r\ndata:https://a/messages/?session_id=1TAG;b\r\n\r\n",
		"event: endpoint\rdata: ?%73essionid[0]=1TAG&\r\r",
		"event: endpoint\ndata: /messages/1\n\n",
		"data: /?sessionId=1\n\nevent: endpoint\ndata: /?sessionId=1TAG\n\n",
		"event: ping\r\ndata: /?sessionId=1\r\n\r\nevent: endpoint\r\ndata: /?sessionId=1TAG\r\n\r\n",
		"event: endpoint\n\ndata: /?sessionId=1\n\n",
		"\ufeffevent: endpoint\ndata: /?sessionId=1TAG\n\n",
		"\ufeffdata: /?sessionId=1TAG\r\nid: 1\r\nevent: endpoint\r\n\r\n",
		":" + strings.Repeat(" ", 2*maxHeld) + "\nevent: endpoint\ndata: /?sessionId=1TAG\n\n",
		"data: /?sessionId=" + strings.Repeat("x", 2*maxHeld) + "\n\nevent: endpoint\ndata: /?sessionId=1TAG\n\n",
		"data: the last line",
		"a line with no end " + strings.Repeat("x", 2*maxHeld),
	} {
		sent, want := strings.ReplaceAll(stream, "TAG", ""), strings.ReplaceAll(stream, "TAG", ".tag")
		for _, parts := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.DataErrReader} {
			if got, err := io.ReadAll(ReplaceEndpoint(parts(strings.NewReader(sent)), tagSessions)); err != nil || string(got) != want {
				t.Errorf("got %.200q and %v, want %.200q", got, err, want)
			}
			var got strings.Builder
			w := NewEndpointWriter(&got, tagSessions)
			_, err := io.Copy(w, parts(strings.NewReader(sent)))
			if err = errors.Join(err, w.Close()); err != nil || got.String() != want {
				t.Errorf("wrote %.200q and %v, want %.200q", got.String(), err, want)
			}
		}
	}
}

func TestASessionThatCannotBeReplacedIsNotPassedOn(t *testing.T) {
	const start = "event: endpoint\ndata: /?sessionId=secret"
	failure := errors.New("no key")
	for want, stream := range map[error]string{failure: start + "\n\n", errEndpoint: start + strings.Repeat("x", maxHeld) + "\n\n"} {
		got, err := io.ReadAll(ReplaceEndpoint(strings.NewReader(stream), func(string) (string, error) { return "", failure }))
		if !errors.Is(err, want) || strings.Contains(string(got), "secret") {
			t.Errorf("got %.200q and %v, want %v", got, err, want)
		}
	}
}

func TestAnEndpointEventThatIsNamedTooLateDoesNotEnd(t *testing.T) {
	stream := "data: /?sessionId=" + strings.Repeat("x", maxHeld) + "\nevent: endpoint\n\n"
	got, err := io.ReadAll(ReplaceEndpoint(strings.NewReader(stream), tagSessions))
	if !errors.Is(err, errEndpoint) || strings.HasSuffix(string(got), "\n\n") {
		t.Errorf("got %d bytes and %v", len(got), err)
	}
}

func TestOtherLinesAreNotHeldBack(t *testing.T) {
	for _, start := range []string{":", "data: 1\n", "data: /?a=b\r", "event: message\ndata: /?sessionId=1", "data: /?sessionId=1\r\n\r"} {
		buffer := make([]byte, 100)
		stream := io.MultiReader(strings.NewReader(start), strings.NewReader("more"))
		if n, err := ReplaceEndpoint(stream, tagSessions).Read(buffer); err != nil || string(buffer[:n]) != start {
			t.Errorf("got %q and %v, want %q", buffer[:n], err, start)
		}
	}
}
