package verifier

import (
	"sync"

	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
)

// Standing is what is known of a caller before the server is asked about its token. Where questions are limited, each
// standing needs a limit of its own, or strangers could use up that of the others.
type Standing int

const (
	// Stranger could be anybody: it takes no credential to make up a token, and a proof to go with it.
	Stranger Standing = iota
	// Known has proved the key of a verified JWT, or that of an opaque token that was lately active.
	Known
)

// holder names what the sender of an opaque token has proved. A key outlasts its tokens, and a thief lacks it.
func (c *check) holder(token string, proof *dpop.Proof) markID {
	if proof != nil {
		return newMarkID(c.resource.Issuer, c.resource.ID, "key", proof.Thumbprint())
	}
	certificate := ""
	if c.request.Certificate != nil {
		certificate = certbound.Thumbprint(c.request.Certificate)
	}
	if !c.resource.AllowBearer {
		token = ""
	}
	return newMarkID(c.resource.Issuer, c.resource.ID, "certificate", certificate, token)
}

// maxRecent is how many IDs a recent is sure to keep. It holds at most twice as many.
const maxRecent = 2048

// recent is a set that forgets what has not been added lately.
type recent struct {
	mu           sync.Mutex
	young, older map[markID]bool
}

func (r *recent) has(id markID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.young[id] || r.older[id]
}

func (r *recent) add(id markID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.young == nil || len(r.young) == maxRecent {
		r.young, r.older = map[markID]bool{}, r.young
	}
	r.young[id] = true
}

func (r *recent) remove(id markID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.young, id)
	delete(r.older, id)
}
