// Package uri compares http and https URLs after the normalization of RFC 3986, sections 6.2.2 and 6.2.3.
package uri

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// ErrSyntax means that a text is not a URL that this package compares.
var ErrSyntax = errors.New("not an absolute http or https URL without a user name")

// Location is a normalized URL without its query and fragment. Equal values name the same place.
type Location struct {
	Scheme string
	// Host is in lower case, and an IPv6 address keeps its brackets.
	Host string
	// Port is empty for the scheme's default.
	Port string
	// Path is escaped, and begins with a slash.
	Path string
}

// Parse normalizes raw, dropping any query and fragment.
func Parse(raw string) (Location, error) {
	if end := strings.IndexAny(raw, "?#"); end >= 0 {
		raw = raw[:end]
	}
	u, err := url.Parse(raw)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" || u.User != nil || strings.Contains(u.Host, "%") {
		return Location{}, ErrSyntax
	}
	l := Location{Scheme: u.Scheme, Host: strings.ToLower(u.Hostname()), Path: removeDots(normalizeEscapes(EscapedPath(u)))}
	if strings.Contains(l.Host, ":") {
		l.Host = "[" + l.Host + "]"
	}
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil {
			return Location{}, ErrSyntax
		}
		if standard := (l.Scheme == "http" && port == 80) || (l.Scheme == "https" && port == 443); !standard {
			l.Port = strconv.FormatUint(port, 10)
		}
	}
	return l, nil
}

// Origin returns the scheme, host and port.
func (l Location) Origin() string {
	if l.Port == "" {
		return l.Scheme + "://" + l.Host
	}
	return l.Scheme + "://" + l.Host + ":" + l.Port
}

func (l Location) String() string { return l.Origin() + l.Path }

// Within reports whether l is prefix or lies below it, by whole host and whole path segments.
func (l Location) Within(prefix Location) bool {
	if l.Scheme != prefix.Scheme || l.Host != prefix.Host || l.Port != prefix.Port {
		return false
	}
	return PathWithin(l.Path, prefix.Path)
}

// WithHTTPS returns the same URL with https. Port 80 becomes 443, and any other stays.
func (l Location) WithHTTPS() Location {
	l.Scheme = "https"
	if l.Port == "443" {
		l.Port = ""
	}
	return l
}

// PathWithin reports whether a normalized path is prefix or lies below it, by whole segments.
func PathWithin(path, prefix string) bool {
	rest, ok := strings.CutPrefix(path, strings.TrimSuffix(prefix, "/"))
	return ok && (rest == "" || rest[0] == '/')
}

// LongestMatch returns those of the owners that have the longest prefix which a normalized path is within, and the length
// of that prefix without a final slash. It returns nil and -1 if the path is within none.
func LongestMatch[T any](path string, owners []T, prefixesOf func(T) []string) (matched []T, longest int) {
	longest = -1
	for _, owner := range owners {
		length := -1
		for _, prefix := range prefixesOf(owner) {
			if PathWithin(path, prefix) {
				length = max(length, len(strings.TrimSuffix(prefix, "/")))
			}
		}
		switch {
		case length > longest:
			matched = []T{owner}
			longest = length
		case length == longest && length >= 0:
			matched = append(matched, owner)
		}
	}
	return matched, longest
}

// SameOrigin reports whether two texts are URLs of one origin.
func SameOrigin(a, b string) bool {
	first, errFirst := Parse(a)
	second, errSecond := Parse(b)
	return errFirst == nil && errSecond == nil && first.Origin() == second.Origin()
}

// EscapedPath escapes what must be and keeps the rest as it was written. Given one such character, net/url would
// start from the decoded path, and so turn %2F into a separator.
func EscapedPath(u *url.URL) string {
	if u.RawPath == "" {
		return u.EscapedPath()
	}
	var b strings.Builder
	for _, c := range []byte(u.RawPath) {
		if unreserved(c) || strings.IndexByte("/%!$&'()*+,;=:@[]", c) >= 0 {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}

// normalizeEscapes decodes the escapes of unreserved characters and puts the others in upper case.
func normalizeEscapes(path string) string {
	if !strings.Contains(path, "%") {
		return path
	}
	var b strings.Builder
	for i := 0; i < len(path); i++ {
		if path[i] != '%' || i+2 >= len(path) {
			b.WriteByte(path[i])
			continue
		}
		if c, err := strconv.ParseUint(path[i+1:i+3], 16, 8); err == nil && unreserved(byte(c)) {
			b.WriteByte(byte(c))
		} else {
			b.WriteString(strings.ToUpper(path[i : i+3]))
		}
		i += 2
	}
	return b.String()
}

func unreserved(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~", c) >= 0
}

// removeDots resolves "." and ".." (RFC 3986, section 5.2.4).
func removeDots(path string) string {
	if path == "" {
		return "/"
	}
	if !strings.Contains(path, "/.") {
		return path
	}
	segments := strings.Split(path[1:], "/")
	var kept []string
	for i, segment := range segments {
		if segment != "." && segment != ".." {
			kept = append(kept, segment)
			continue
		}
		if segment == ".." && len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
		if i == len(segments)-1 {
			kept = append(kept, "")
		}
	}
	return "/" + strings.Join(kept, "/")
}
