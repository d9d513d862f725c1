// Package header finds the fields of an HTTP header (RFC 9110, section 5) in every spelling that a server may accept.
package header

import "net/http"

// Fold returns one spelling for all the names that a server may treat as the same. Servers in the tradition of CGI turn
// all punctuation into "_".
func Fold(name string) string {
	folded := []byte(name)
	for i, c := range folded {
		switch {
		case 'A' <= c && c <= 'Z':
			folded[i] = c - 'A' + 'a'
		case (c < 'a' || c > 'z') && (c < '0' || c > '9'):
			folded[i] = '-'
		}
	}
	return string(folded)
}

// Same reports whether two names are spellings of one.
func Same(a, b string) bool { return len(a) == len(b) && Fold(a) == Fold(b) }

// Values returns the values of a field in all its spellings.
func Values(header http.Header, name string) []string {
	var found []string
	for other, values := range header {
		if Same(other, name) {
			found = append(found, values...)
		}
	}
	return found
}
