package resourceserver

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/verdict"
)

// rightDigestSize is how many bytes of its digest stand for one right in a session's ID.
const rightDigestSize = 12

// rightsBinder binds a session to the rights of the request that began it, as well as to its subject. The MCP Go SDK
// gives every tool the context of that first request, and so its Caller. A later request must therefore have the same
// client and actors and at least the same scopes, or a tool would use rights that its real caller lacks.
type rightsBinder struct{ verifier *Verifier }

// BindSession is [Verifier.BindSession] for an ID that also lists the caller's rights.
func (b rightsBinder) BindSession(ctx context.Context, caller *Caller, id string) (string, error) {
	return b.verifier.BindSession(ctx, caller, id+verdict.SessionMark+strings.Join(rightsOf(caller), "."))
}

// OpenSession is [Verifier.OpenSession], and also refuses a caller that lacks one of the listed rights.
func (b rightsBinder) OpenSession(ctx context.Context, caller *Caller, bound string) (string, error) {
	listed, err := b.verifier.OpenSession(ctx, caller, bound)
	id, needed := cutSessionMark(listed)
	if err != nil || needed == "" {
		return id, err
	}
	held := rightsOf(caller)
	for right := range strings.SplitSeq(needed, ".") {
		if !slices.Contains(held, right) {
			return id, noSuchSession(fmt.Errorf("%w, since this one began with another client, other actors or more scopes", verdict.ErrSession))
		}
	}
	return id, nil
}

// rightsOf returns a digest of a caller's client and actors, and one of each of its scopes. A nil caller has none.
func rightsOf(caller *Caller) []string {
	if caller == nil {
		return nil
	}
	chain := fmt.Sprintf("client %q", caller.Client.ID)
	for _, actor := range caller.Actors {
		chain += fmt.Sprintf(" %q %q", actor.Issuer, actor.ID)
	}
	rights := []string{rightDigest(chain)}
	for _, scope := range caller.Scopes {
		rights = append(rights, rightDigest("scope "+scope))
	}
	return rights
}

func rightDigest(right string) string {
	digest := sha256.Sum256([]byte(right))
	return base64.RawURLEncoding.EncodeToString(digest[:rightDigestSize])
}
