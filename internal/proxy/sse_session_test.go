package proxy_test

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/proxy"
)

// announceSession is a server of MCP's HTTP+SSE transport behind compression middleware. The query can set the answer's
// type, a coding that it has whatever the request accepts, and how many further sessions it announces.
func announceSession(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet {
		echo(w, r)
		return
	}
	query := r.URL.Query()
	coding := query.Get("coding")
	if coding == "" && strings.Contains(r.Header.Get("Accept-Encoding"), "br") {
		coding = "br" // Only its name matters here.
	}
	w.Header().Set("Content-Type", cmp.Or(query.Get("type"), "text/event-stream"))
	if coding != "" {
		w.Header().Set("Content-Encoding", coding)
	}
	var events string
	for range 1 + len(query["more"]) {
		events += fmt.Sprintf("event: endpoint\ndata: /mcp?sessionId=%s\n\n", rand.Text())
	}
	if coding == "gzip" {
		compressor := gzip.NewWriter(w)
		_, _ = io.WriteString(compressor, events)
		_ = compressor.Flush()
	} else {
		_, _ = io.WriteString(w, events)
	}
	_ = http.NewResponseController(w).Flush()
	<-r.Context().Done()
}

func TestASessionInAStreamIsOnlyItsOwnUsers(t *testing.T) {
	s := newRoutedShop(t, toolRoutes)
	s.serveOrders(announceSession)
	checkout := via(t, s.outbound("checkout"))
	people := map[string]string{"alice": s.idToken("alice"), "bob": s.idToken("bob")}
	open := func(t *testing.T, query, accept string) *http.Response {
		response, err := checkout.Do(newRequest(patient(t), http.MethodGet, s.orders+"/mcp?"+query, "",
			proxy.HeaderSubjectToken, people["alice"], "Accept", accept, "Accept-Encoding", "gzip, br"))
		if err != nil {
			t.Fatal(err)
		}
		return response
	}
	post := func(t *testing.T, person, target string) answer {
		return do(t, checkout, newRequest(t.Context(), http.MethodPost, s.orders+target, callOf("search"),
			proxy.HeaderSubjectToken, people[person], "Content-Type", "application/json"))
	}

	for name, c := range map[string]struct{ query, accept string }{
		"the app would compress":    {accept: "application/json, Text/Event-Stream;q=0.9"},
		"the app compresses anyway": {query: "coding=gzip", accept: "*/*"},
		"no coding, by name":        {query: "coding=identity", accept: "text/event-stream"},
		"a type in capitals":        {query: "type=Text/Event-Stream%3Bcharset=UTF-8", accept: "text/event-stream"},
	} {
		t.Run(name, func(t *testing.T) {
			stream := open(t, c.query, c.accept)
			defer stream.Body.Close()
			if coding := stream.Header.Get("Content-Encoding"); stream.StatusCode != http.StatusOK || (coding != "" && coding != "identity") {
				t.Fatalf("got %d with the coding %q", stream.StatusCode, coding)
			}
			var target string
			must(fmt.Fscanf(bufio.NewReader(stream.Body), "event: endpoint\ndata: %s\n", &target))
			untagged := post(t, "alice", target).seen(t).Target
			post(t, "bob", target).is(t, http.StatusNotFound, "no such session")
			post(t, "bob", untagged).is(t, http.StatusNotFound, "no such session")
		})
	}
	t.Run("a stream that cannot be read is not passed on", func(t *testing.T) {
		stream := open(t, "coding=br", "text/event-stream")
		defer stream.Body.Close()
		if stream.StatusCode != http.StatusBadGateway {
			t.Fatalf("got %d", stream.StatusCode)
		}
		if body := must(io.ReadAll(stream.Body)); !strings.Contains(string(body), "compressed") {
			t.Errorf("got %s", body)
		}
	})
	t.Run("a stream with too many sessions is cut", func(t *testing.T) {
		stream := open(t, strings.Repeat("more&", 16), "text/event-stream")
		defer stream.Body.Close()
		body, err := io.ReadAll(stream.Body)
		if n := strings.Count(string(body), "sessionId"); n > 16 || !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("got %d sessions and %v", n, err)
		}
	})
	t.Run("other answers stay compressed", func(t *testing.T) {
		page := open(t, "type=text/html", "text/html, */*")
		defer page.Body.Close()
		if coding := page.Header.Get("Content-Encoding"); page.StatusCode != http.StatusOK || coding != "br" {
			t.Errorf("got %d with the coding %q", page.StatusCode, coding)
		}
		post := newRequest(t.Context(), http.MethodPost, s.orders+"/mcp", callOf("search"),
			"Content-Type", "application/json", "Accept", "application/json, text/event-stream", "Accept-Encoding", "br")
		if got := do(t, checkout, post).seen(t).Header.Get("Accept-Encoding"); got != "br" {
			t.Errorf("the app got Accept-Encoding: %s", got)
		}
	})
}
