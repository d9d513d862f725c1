package uri_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

var normalForms = map[string]string{
	"HTTPS://API.test":              "https://api.test/",
	"https://a.test:443/x?q#f":      "https://a.test/x",
	"http://a.test:080":             "http://a.test/",
	"http://a.test:443":             "http://a.test:443/",
	"https://a.test:":               "https://a.test/",
	"https://[FD00::1]:8443/":       "https://[fd00::1]:8443/",
	"https://a.test/%7e%41%2f":      "https://a.test/~A%2F",
	"https://a.test/a/./b/../c":     "https://a.test/a/c",
	"https://a.test/a/%2e%2E/../b":  "https://a.test/b",
	"https://a.test/a/b/..":         "https://a.test/a/",
	"https://a.test//A/.b":          "https://a.test//A/.b",
	"https://a.test/%252e%252e/":    "https://a.test/%252e%252e/",
	"https://a.test/a%2F..%2Fb/é|c": "https://a.test/a%2F..%2Fb/%C3%A9%7Cc",
}

func TestParse(t *testing.T) {
	for raw, want := range normalForms {
		if got, err := uri.Parse(raw); err != nil || got.String() != want {
			t.Errorf("%s: got %s, %v; want %s", raw, got, err, want)
		}
	}
	for _, raw := range []string{
		"", "/x", "a.test", "ftp://a.test", "https:a", "https://", "https://:1", "https://u@a.test", "https://a.test:65536",
		"https://a.test/%zz", "https://a.test/\n", "https://[fe80::1%25eth0]/",
	} {
		if got, err := uri.Parse(raw); !errors.Is(err, uri.ErrSyntax) || uri.SameOrigin(raw, raw) {
			t.Errorf("%q: got %s, %v", raw, got, err)
		}
	}
}

func TestWithin(t *testing.T) {
	for raw, want := range map[string]bool{
		"https://a.test/api": true, "https://A.test:443/api/x": true,
		"https://a.test/apiary": false, "https://a.test/API": false, "https://a.test/api/../x": false, "https://a.test/api%2Fx": false,
		"https://a.test/x%2F..%2Fapi/é": false, "https://a.test.b.test/api": false, "http://a.test/api": false, "https://a.test:8443/api": false,
	} {
		for _, text := range []string{"https://a.test/api", "https://a.test/api/"} {
			l, errURL := uri.Parse(raw)
			prefix, errPrefix := uri.Parse(text)
			if err := errors.Join(errURL, errPrefix); err != nil || l.Within(prefix) != want {
				t.Errorf("%s within %s: want %v (%v)", raw, text, want, err)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for raw := range normalForms {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		l, err := uri.Parse(raw)
		if err != nil {
			return
		}
		if again, err := uri.Parse(l.String()); again != l || strings.Contains(l.Path+"/", "/../") {
			t.Errorf("%q became %q, and then %q, %v", raw, l, again, err)
		}
	})
}

func TestLongestMatch(t *testing.T) {
	prefixes := map[string][]string{"root": {"/"}, "deep": {"/a/b", "/a"}, "shallow": {"/a/"}, "none": nil}
	for path, want := range map[string]string{"/": "[root] 0", "/ab": "[root] 0", "/a/c": "[deep shallow] 2", "/a/b/c": "[deep] 4"} {
		matched, length := uri.LongestMatch(path, []string{"none", "root", "deep", "shallow"}, func(owner string) []string { return prefixes[owner] })
		if got := fmt.Sprint(matched, length); got != want {
			t.Errorf("%s: got %s, want %s", path, got, want)
		}
	}
	if matched, length := uri.LongestMatch("/b", []string{"/a"}, strings.Fields); matched != nil || length != -1 {
		t.Errorf("outside every prefix, got %v and %d", matched, length)
	}
}
