package server

import (
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// introspection is the answer of RFC 7662, section 2.2. An inactive one has no other member.
type introspection struct {
	Active    bool   `json:"active"`
	TokenType string `json:"token_type,omitempty"`
	*token
}

// readTokenRequest begins an introspection or a revocation. token_type_hint is ignored: each kind shows what it is.
func (c *call) readTokenRequest() (string, error) {
	if err := c.readForm(); err != nil {
		return "", err
	}
	c.form.Del("grant_type")
	if err := c.authenticate(); err != nil {
		return "", err
	}
	return c.form.Get("token"), c.require("token")
}

// serveIntrospection answers those that serve a token's resource. To anybody else every token is inactive.
func (c *call) serveIntrospection(w http.ResponseWriter) error {
	raw, err := c.readTokenRequest()
	if err != nil {
		return err
	}
	t, typ, err := c.readToken(raw)
	switch {
	case err != nil:
	case typ != accesstoken.Type:
		err = ErrWrongKind
	case !c.servesAny(t.Audience):
		err = ErrNotEntitled
	default:
		err = c.checkStanding(t)
	}
	if temporary(err) {
		return err
	}
	var answer introspection
	if err == nil {
		answer = introspection{Active: true, TokenType: t.Key.Scheme(), token: t}
	} else {
		c.auditInactive(err)
	}
	httpx.WriteJSON(w, http.StatusOK, answer)
	return nil
}

// serveRevocation implements RFC 7009. A token that is no good already is no error (section 2.2).
func (c *call) serveRevocation(w http.ResponseWriter) error {
	raw, err := c.readTokenRequest()
	if err != nil {
		return err
	}
	var t *token
	refresh := strings.HasPrefix(raw, refreshPrefix)
	if refresh {
		var stored storedToken
		stored, err = c.loadToken(raw)
		t = stored.Token
	} else {
		t, _, err = c.readToken(raw)
	}
	if err == nil {
		c.noteShown(t)
	}
	switch {
	case inactive(err) || (err == nil && !c.now.Before(t.Expiry.Time())):
		err = nil
	case err != nil:
	case t.ClientID != c.client.ID: // section 2.1
		err = oauth.Errorf(oauth.InvalidGrant, "token: %w", ErrOtherClient)
	case t.State.Version == 0:
		err = oauth.Errorf(oauth.UnsupportedTokenType, "token: %w: a grant for another server cannot be revoked here", ErrWrongKind)
	case refresh:
		err = c.revokeGrant(t)
	default:
		err = c.revoke(c.share(), t.ID, t.Expiry.Time())
	}
	if err == nil {
		w.Header().Set("Cache-Control", "no-store")
		w.WriteHeader(http.StatusOK)
	}
	return err
}
