package httpx_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func post(mediaType string, body io.Reader) *http.Request {
	r := httptest.NewRequest(http.MethodPost, "/?from=url", body)
	r.Header.Set("Content-Type", mediaType)
	return r
}

func TestReadForm(t *testing.T) {
	largest := "a=" + strings.Repeat("x", httpx.MaxBody-2)
	for _, c := range []struct {
		mediaType, body, want string
		cause                 error
	}{
		{httpx.FormType + "; charset=UTF-8", "a=1&b=&a=&c", "a=1", nil},
		{httpx.FormType, "resource=1&resource=2&audience=1&audience=2", "audience=1&audience=2&resource=1&resource=2", nil},
		{httpx.FormType, largest, largest, nil},
		{httpx.FormType, largest + "x", "", httpx.ErrBodyTooLarge},
		{httpx.FormType, "a=1&%61=1", "", httpx.ErrRepeated},
		{httpx.FormType, "a=1;b=2", "", httpx.ErrForm},
		{httpx.FormType, "a=%zz", "", httpx.ErrForm},
		{httpx.FormType, "a=%ff", "", httpx.ErrForm},
		{httpx.JSONType, "a=1", "", httpx.ErrMediaType},
		{"", "a=1", "", httpx.ErrMediaType},
	} {
		for _, body := range []io.Reader{strings.NewReader(c.body), io.MultiReader(strings.NewReader(c.body))} { // with a length and without
			form, err := httpx.ReadForm(post(c.mediaType, body))
			if !errors.Is(err, c.cause) || form.Encode() != c.want || (err != nil && oauth.AsError(err).Code != oauth.InvalidRequest) {
				t.Errorf("%.40s: got %.40s, %v", c.body, form.Encode(), err)
			}
		}
	}
}

func FuzzParseForm(f *testing.F) {
	f.Add("a=1&resource=%20&resource=+&b")
	f.Fuzz(func(t *testing.T, text string) {
		form, _ := httpx.ParseForm(text)
		for name, values := range form {
			if values[0] == "" || !utf8.ValidString(values[0]) || (len(values) > 1 && name != "resource" && name != "audience") {
				t.Errorf("accepted %q=%q", name, values)
			}
		}
	})
}

func TestReadJSON(t *testing.T) {
	for body, want := range map[string]error{`{"a":"1"}`: nil, `{"a":"1","a":"2"}`: jwt.ErrJSON, `{"a":1}`: jwt.ErrJSON, "": jwt.ErrJSON} {
		var got map[string]string
		if err := httpx.ReadJSON(post(httpx.JSONType, strings.NewReader(body)), &got); !errors.Is(err, want) || (err == nil && got["a"] != "1") {
			t.Errorf("%s: got %v, %v", body, got, err)
		}
	}
}

func TestCredentials(t *testing.T) {
	for headers, want := range map[string]string{"DPoP t": "t", "dpop   t": "t", "Bearer t": "", "DPoPt": "", "DPoP ": "", "DPoP t|DPoP t": ""} {
		if got, ok := httpx.Credentials(http.Header{"Authorization": strings.Split(headers, "|")}, "DPoP"); got != want || ok != (want != "") {
			t.Errorf("%q: got %q, %v", headers, got, ok)
		}
	}
}

func FuzzCredentials(f *testing.F) {
	f.Add("dpop  a b")
	f.Fuzz(func(t *testing.T, value string) {
		got, ok := httpx.Credentials(http.Header{"Authorization": {value}}, "DPoP")
		scheme, found := strings.CutSuffix(value, " "+got)
		if ok != (got != "") || (ok && (!found || got[0] == ' ' || !strings.EqualFold(strings.TrimRight(scheme, " "), "DPoP"))) {
			t.Errorf("got %q, %t", got, ok)
		}
	})
}

func FuzzReadError(f *testing.F) {
	f.Add(400, `{"error":"theirs","error_description":"a\r\nb"}`)
	f.Fuzz(func(t *testing.T, status int, body string) {
		got := httpx.ReadError(&http.Response{StatusCode: status, Body: io.NopCloser(strings.NewReader(body))})
		// RFC 6749, appendices A.7 and A.8.
		if got.Code == "" || strings.ContainsFunc(string(got.Code)+got.Description, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
			t.Errorf("got %q and %q", got.Code, got.Description)
		}
	})
}

func TestAnErrorCrossesHTTPWithoutItsCause(t *testing.T) {
	cause := errors.New("private")
	for _, sent := range []error{cause, oauth.Hidden(oauth.InvalidClient, "100%d", cause), oauth.Errorf(oauth.TemporarilyUnavailable, "wait"), httpx.NotFound("no")} {
		w := httptest.NewRecorder()
		want := httpx.WriteError(w, sent)
		if h := w.Header(); strings.Contains(w.Body.String(), "private") || h.Get("Cache-Control") != "no-store" || (h.Get("Retry-After") != "") != (w.Code == 503) {
			t.Errorf("%v: sent %v %s", sent, h, w.Body)
		}
		if got := httpx.ReadError(w.Result()); got.Code != want.Code || got.Description != want.Description || got.HTTPStatus() != want.HTTPStatus() {
			t.Errorf("%v became %v", want, got)
		}
	}
}

func TestReadErrorTrustsNoAnswer(t *testing.T) {
	for _, c := range []struct {
		status int
		body   string
		want   oauth.Code
	}{
		{502, "<html>", oauth.TemporarilyUnavailable},
		{429, "", oauth.TemporarilyUnavailable},
		{404, "{}", oauth.ServerError},
		{400, `{"error":"a\"\r\nb"}`, oauth.ServerError},
		{400, `{"error":"theirs","error_description":"a\r\nb"}`, "theirs"},
	} {
		got := httpx.ReadError(&http.Response{StatusCode: c.status, Body: io.NopCloser(strings.NewReader(c.body))})
		if got.Code != c.want || strings.ContainsAny(got.Description, "\r\n<") {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestWriteDocument(t *testing.T) {
	get := func(value, tag string) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("If-None-Match", tag)
		httpx.WriteDocument(w, r, value, time.Minute)
		return w
	}
	first := get("a", "")
	same, changed := get("a", `"x", W/`+first.Header().Get("ETag")), get("b", first.Header().Get("ETag"))
	if first.Code != 200 || same.Code != 304 || same.Body.Len() != 0 || same.Header().Get("Cache-Control") != "public, max-age=60" || changed.Body.String() != "\"b\"\n" {
		t.Errorf("got %+v, %+v and %+v", first, same, changed)
	}
}

func TestAllowMethod(t *testing.T) {
	for method, want := range map[string]bool{"GET": true, "HEAD": true, "POST": false} {
		w := httptest.NewRecorder()
		if httpx.AllowMethod(w, httptest.NewRequest(method, "/", nil), "GET") != want || (w.Code == 405 && w.Header().Get("Allow") == "GET") == want {
			t.Errorf("%s: got %+v", method, w)
		}
	}
}

func TestServeLimitsHeadersAndLetsARequestFinish(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	draining, served := make(chan struct{}), make(chan error)
	server := httpx.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		stop()
		<-draining
		w.WriteHeader(http.StatusAccepted)
	}), slog.New(slog.DiscardHandler))
	server.RegisterOnShutdown(func() { close(draining) })
	go func() { served <- httpx.Serve(ctx, server, listener) }()
	for _, c := range []struct{ size, want int }{{3 * httpx.MaxHeaders, 431}, {httpx.MaxHeaders, 431}, {httpx.MaxHeaders - 500, 202}} {
		r, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+listener.Addr().String(), nil)
		r.Header.Set("X", strings.Repeat("x", c.size))
		resp, err := http.DefaultClient.Do(r)
		if err != nil || resp.StatusCode != c.want {
			t.Fatalf("%+v: got %v, %v", c, resp, err)
		}
		resp.Body.Close()
	}
	if err := <-served; err != nil {
		t.Error(err)
	}
}
