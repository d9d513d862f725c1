package workload

import (
	"net/http"
	"regexp"
	"strings"
	"sync"
)

const (
	maxNonceOrigins = 256
	maxNonce        = 1 << 10 // the socket's limit
)

var nonceSyntax = regexp.MustCompile(`^[!#-\[\]-~]+$`) // RFC 9449, section 8.1

// nonces remembers each API's latest DPoP nonce. Forgetting one costs a round trip.
type nonces struct {
	mu     sync.Mutex
	latest map[string]string // by origin
}

func (n *nonces) get(origin string) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.latest[origin]
}

// learn returns the nonce of a response, if it has one. One that the agent would refuse is passed over: no request
// would get out again to learn a better one.
func (n *nonces) learn(origin string, response *http.Response) string {
	nonce := response.Header.Get("DPoP-Nonce")
	if len(nonce) > maxNonce || !nonceSyntax.MatchString(nonce) {
		return ""
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, known := n.latest[origin]; n.latest == nil || (!known && len(n.latest) == maxNonceOrigins) {
		n.latest = map[string]string{}
	}
	n.latest[origin] = strings.Clone(nonce)
	return nonce
}
