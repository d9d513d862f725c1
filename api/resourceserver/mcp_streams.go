package resourceserver

import (
	"strings"
	"sync"
	"unicode"

	"github.com/lanyard-oauth/lanyard/internal/protocol/mcp"
)

// streamSessions holds the app's IDs of the HTTP+SSE sessions whose streams pass through a Verifier. Other apps have a
// session_id in their URLs too, so an ID with no tag is refused only if it is one of these. The open streams bound it.
type streamSessions struct {
	mu   sync.Mutex
	open map[string]int // how many streams have each foldSession
}

// add notes a session until the function that it returns is called.
func (s *streamSessions) add(id string) (remove func()) {
	key := foldSession(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil {
		s.open = map[string]int{}
	}
	s.open[key]++
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.open[key]--
		if s.open[key] == 0 {
			delete(s.open, key)
		}
	}
}

// has reports whether the app might take an ID for that of an open session.
func (s *streamSessions) has(id string) bool {
	key := foldSession(id)
	// Python reads the digits of every script as numbers.
	hasOtherDigits := strings.ContainsFunc(id, func(r rune) bool { return r > unicode.MaxASCII && unicode.IsDigit(r) })
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.open[key] > 0 || (hasOtherDigits && len(s.open) > 0)
}

// foldSession returns one spelling for all that a server may read as the same ID. The Python SDK parses it as a UUID,
// which ignores case, punctuation, "urn:", "uuid:" and a leading "0x".
func foldSession(id string) string {
	id = strings.ReplaceAll(id, "urn:", "")
	id = strings.ReplaceAll(id, "uuid:", "")
	return strings.TrimLeft(mcp.Fold(id), "0x")
}
