// Package pagestest stands in for a person's browser, in tests that need no real one.
package pagestest

import (
	"io"
	"maps"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/html"
)

// Browser keeps cookies, and follows redirects among the test's own sites only.
type Browser struct {
	*http.Client
	// Header is added to each request.
	Header http.Header
}

// New returns a Browser that connects as client does.
func New(client *http.Client, sites ...string) *Browser {
	jar, _ := cookiejar.New(nil) // It never fails.
	return &Browser{Header: http.Header{}, Client: &http.Client{
		Transport: client.Transport, Jar: jar,
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			if len(via) > 10 || !slices.Contains(sites, next.URL.Scheme+"://"+next.URL.Host) {
				return http.ErrUseLastResponse
			}
			return nil
		},
	}}
}

// Page is where the browser has come to rest.
type Page struct {
	Status int
	Header http.Header
	// Location is set if it was sent to a site that is not the test's.
	Location *url.URL
	// Text is what a person would read.
	Text  string
	Links []string
	// Forms has one entry for each button, by its label.
	Forms map[string][]Form

	t testing.TB
}

// Form is what pressing a button sends.
type Form struct {
	Action string
	Values url.Values
}

// Get opens a URL.
func (b *Browser) Get(t testing.TB, address string) *Page {
	t.Helper()
	return b.do(t, http.MethodGet, address, nil)
}

// Send posts a form.
func (b *Browser) Send(t testing.TB, form Form) *Page {
	t.Helper()
	return b.do(t, http.MethodPost, form.Action, strings.NewReader(form.Values.Encode()))
}

// Allow opens an authorization URL, consents, and returns the code.
func (b *Browser) Allow(t testing.TB, address string) string {
	t.Helper()
	answer := b.Send(t, b.Get(t, address).Button("Allow")).Answer()
	if !answer.Has("code") {
		t.Fatalf("the answer has no code: %v", answer)
	}
	return answer.Get("code")
}

// Button returns the form of the first button with a label.
func (p *Page) Button(label string) Form {
	p.t.Helper()
	if len(p.Forms[label]) == 0 {
		p.t.Fatalf("there is no button %s: %d %v %s", label, p.Status, p.Location, p.Text)
	}
	return p.Forms[label][0]
}

// Answer returns the parameters with which the browser was sent to the client.
func (p *Page) Answer() url.Values {
	p.t.Helper()
	if p.Status != http.StatusSeeOther || p.Location == nil {
		p.t.Fatalf("the browser was not sent on: %d %s", p.Status, p.Text)
	}
	return p.Location.Query()
}

func (b *Browser) do(t testing.TB, method, address string, body io.Reader) *Page {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, address, body)
	if err != nil {
		t.Fatal(err)
	}
	request.Header = b.Header.Clone()
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := b.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	document, err := html.Parse(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	p := &Page{Status: response.StatusCode, Header: response.Header, Forms: map[string][]Form{}, t: t}
	p.Location, _ = response.Location() // Most have none.
	p.read(document)
	return p
}

func (p *Page) read(document *html.Node) {
	var text strings.Builder
	var form Form
	for n := range document.Descendants() {
		attributes := map[string]string{}
		for _, a := range n.Attr {
			attributes[a.Key] = a.Val
		}
		switch {
		case n.Type == html.TextNode && n.Parent.Data != "style":
			text.WriteString(n.Data)
		case n.Type != html.ElementNode:
		case n.Data == "li" || n.Data == "dd":
			text.WriteString(" ")
		case n.Data == "a":
			p.Links = append(p.Links, attributes["href"])
		case n.Data == "form":
			form = Form{Action: attributes["action"], Values: url.Values{}}
		case n.Data == "input":
			form.Values.Set(attributes["name"], attributes["value"])
		case n.Data == "button":
			pressed := Form{Action: form.Action, Values: maps.Clone(form.Values)}
			if name := attributes["name"]; name != "" {
				pressed.Values.Set(name, attributes["value"])
			}
			p.Forms[n.FirstChild.Data] = append(p.Forms[n.FirstChild.Data], pressed)
		}
	}
	p.Text = strings.Join(strings.Fields(text.String()), " ")
}
