package proxy

import (
	"maps"
	"net/http"
	"strings"
)

// The headers in which the inbound proxy says who is calling. The outbound one reads HeaderSubjectToken.
const (
	HeaderSubject      = "Lanyard-Subject"
	HeaderActors       = "Lanyard-Actors"
	HeaderClient       = "Lanyard-Client"
	HeaderScope        = "Lanyard-Scope"
	HeaderSubjectToken = "Lanyard-Subject-Token"
)

// folded is the same for all the names that a server may take for one. CGI and its heirs turn each mark into "_".
func folded(name string) string {
	return strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			return r
		}
		return '-'
	}, strings.ToLower(name))
}

func isLanyards(name string) bool { return strings.HasPrefix(folded(name), "lanyard-") }

func removeHeaders(header http.Header, match func(name string) bool) {
	maps.DeleteFunc(header, func(name string, _ []string) bool { return match(name) })
}

// valuesOf returns the values of a header in all its spellings.
func valuesOf(header http.Header, name string) []string {
	var found []string
	for other, values := range header {
		if len(other) == len(name) && folded(other) == folded(name) {
			found = append(found, values...)
		}
	}
	return found
}
