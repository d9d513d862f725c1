package tokens

import (
	"context"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// unknownSubjectLife is for how long a subject token that does not show its expiry is taken to last. After that the
// server judges it again.
const unknownSubjectLife = time.Minute

// ask gets a token for the cache from a grant's own form, and has a delegation end with its subject token. Lanyard's
// server sees to that itself, but an external one may issue a token that lasts longer. If it adds a refresh token it
// means the delegation to go on, as renewableFor does.
func (s *Source) ask(ctx context.Context, c identity.Client, g grant) (*authserver.Token, error) {
	if c.Server.External == nil || !g.form.Has("subject_token") {
		return s.caller.Token(ctx, c, g.form)
	}
	token, err := s.exchangeExternally(ctx, c, g.form)
	if err != nil || token.RefreshToken != "" {
		return token, err
	}
	left := unknownSubjectLife
	if expiry := claimsOf(g.form.Get("subject_token")).Expiry; expiry != 0 {
		left = time.Until(expiry.Time())
	} else if g.singleUse { // The server would not judge it again.
		return token, nil
	}
	if left <= 0 {
		return nil, oauth.Errorf(oauth.InvalidRequest, "subject_token has expired") // RFC 8693, section 2.2.2
	}
	token.ExpiresIn = min(token.ExpiresIn, max(int64(left/time.Second), 1))
	return token, nil
}
