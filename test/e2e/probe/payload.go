//go:build linux

package main

import (
	"bytes"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const frameSize = 16 << 10

// payload is what each connection of a flood sends: first at once, and later when half of the time has passed.
type payload struct {
	protocol     string
	connections  int
	first, later []byte
}

func payloadOf(kind string, endpoint *url.URL) payload {
	head := fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: %s\r\nContent-Type: %s\r\n", endpoint.Path, endpoint.Host, formType)
	large := strings.Repeat("x", 60<<10)
	// A field that is repeated is a byte on the wire, and cookies are joined into a new string.
	small := slices.Repeat([]hpack.HeaderField{{Name: "x", Value: "x"}}, 1000)
	cookies := slices.Repeat([]hpack.HeaderField{{Name: "cookie", Value: large[:3<<10]}}, 20)
	forbidden := hpack.HeaderField{Name: "te", Value: "gzip"}
	switch kind {
	case "headers": // Many small ones cost far more than their size.
		for i := 0; len(head) < len(large); i++ {
			head = fmt.Appendf(head, "%x:\r\n", i)
		}
		return overHTTP1(head, nil)
	case "bodies":
		return overHTTP1(fmt.Appendf(head, "X-Large: %s\r\nContent-Length: %d\r\n\r\n%[1]s%[1]s", large, 128<<10), nil)
	case "late-bodies":
		return overHTTP1(fmt.Appendf(head, "Content-Length: %d\r\n\r\n", 128<<10), []byte(large+large))
	case "streams":
		return overHTTP2(endpoint, floodConnections, stream{fields: small}.times(200))
	case "unread-answers": // Few connections, which look idle once their handlers have returned.
		return overHTTP2(endpoint, 30, stream{cookies, true}.times(200))
	case "unread-refusals": // net/http answers these itself.
		return overHTTP2(endpoint, 30, stream{append(cookies, forbidden), true}.times(200))
	case "large-refusals": // Three connections, on which all that can be seen is one small request.
		distinct := []hpack.HeaderField{forbidden}
		for i := range 3600 {
			distinct = append(distinct, hpack.HeaderField{Name: fmt.Sprintf("%x", i)})
		}
		seen := stream{fields: []hpack.HeaderField{{Name: "content-length", Value: "1"}}}
		return overHTTP2(endpoint, 3, append(seen.times(1), stream{distinct, true}.times(99)...))
	}
	return payload{}
}

func overHTTP1(first, later []byte) payload {
	return payload{protocol: "http/1.1", connections: floodConnections, first: first, later: later}
}

// stream is a POST by HTTP/2. Unless it has ended, a body is still to come.
type stream struct {
	fields []hpack.HeaderField
	ended  bool
}

func (s stream) times(n int) []stream { return slices.Repeat([]stream{s}, n) }

// overHTTP2 opens all the streams on each connection, and leaves no room for an answer's body.
func overHTTP2(endpoint *url.URL, connections int, all []stream) payload {
	var frames, block bytes.Buffer
	frames.WriteString(http2.ClientPreface)
	framer, encoder := http2.NewFramer(&frames, nil), hpack.NewEncoder(&block)
	_ = framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize})
	id := uint32(1)
	for _, s := range all {
		block.Reset()
		for _, field := range [][2]string{{":method", "POST"}, {":scheme", "https"}, {":authority", endpoint.Host}, {":path", endpoint.Path}, {"content-type", formType}} {
			_ = encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]})
		}
		for _, field := range s.fields {
			_ = encoder.WriteField(field)
		}
		fragment := block.Next(frameSize)
		_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: fragment, EndHeaders: block.Len() == 0, EndStream: s.ended})
		for block.Len() > 0 {
			fragment = block.Next(frameSize)
			_ = framer.WriteContinuation(id, block.Len() == 0, fragment)
		}
		id += 2
	}
	return payload{protocol: http2.NextProtoTLS, connections: connections, first: frames.Bytes()}
}
