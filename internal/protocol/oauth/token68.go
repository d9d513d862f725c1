package oauth

import "strings"

// IsToken68 reports whether a token can stand in an Authorization header (RFC 6750, section 2.1; RFC 9449,
// section 7.1).
func IsToken68(token string) bool {
	token = strings.TrimRight(token, "=")
	return token != "" && !strings.ContainsFunc(token, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && !strings.ContainsRune("-._~+/", r)
	})
}
