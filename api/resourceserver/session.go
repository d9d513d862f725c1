package resourceserver

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// BindSession returns what to give a caller in place of the ID of a new session, which [Verifier.Protect] builds on for MCP. It
// is of use only to the caller's subject, or to anybody if the caller is nil. Nothing is stored: the pods of a namespace
// share a key, so it holds at every replica and after a restart. A standalone Verifier uses [Config.SessionKey]. The error
// is an [*Error].
func (v *Verifier) BindSession(ctx context.Context, caller *Caller, id string) (string, error) {
	key, err := v.sessionKey(ctx)
	if err != nil {
		return "", err
	}
	return id + verdict.SessionMark + sessionTag(key, caller, id), nil
}

// OpenSession returns the ID within what [Verifier.BindSession] gave, even with an error. The error is an [*Error],
// with the status 404 unless the session is this caller's. An MCP client then begins a new one.
func (v *Verifier) OpenSession(ctx context.Context, caller *Caller, bound string) (id string, err error) {
	id, tag := cutSessionMark(bound)
	key, err := v.sessionKey(ctx)
	if err != nil {
		return id, err
	}
	for _, owner := range []*Caller{caller, nil} {
		if hmac.Equal([]byte(tag), []byte(sessionTag(key, owner, id))) {
			return id, nil
		}
	}
	return id, noSuchSession(verdict.ErrSession)
}

// cutSessionMark splits an ID at its last mark. One with no mark is returned whole.
func cutSessionMark(marked string) (before, after string) {
	at := strings.LastIndex(marked, verdict.SessionMark)
	if at < 0 {
		return marked, ""
	}
	return marked[:at], marked[at+len(verdict.SessionMark):]
}

func noSuchSession(cause error) *Error {
	return sessionRefusal(oauth.Errorf(oauth.InvalidRequest, "%w", cause).WithStatus(http.StatusNotFound))
}

func sessionRefusal(err error) *Error {
	return errorOf(verdict.Refused(verifier.Challenge{}.Refuse(err)))
}

func (v *Verifier) sessionKey(ctx context.Context) ([]byte, error) {
	t, err := v.tables.await(ctx)
	switch {
	case err != nil:
		return nil, errorOf(verdict.Fault(err))
	case len(t.sessionKey) == 0:
		return v.ownSessionKey, nil
	}
	return t.sessionKey, nil
}

func sessionTag(key []byte, owner *Caller, id string) string {
	mac := hmac.New(sha256.New, key)
	fmt.Fprintf(mac, "%q", id)
	if owner != nil {
		fmt.Fprintf(mac, "%q%q%q", owner.Resource, owner.Subject.Issuer, owner.Subject.ID)
	}
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:16])
}
