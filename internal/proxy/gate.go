package proxy

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// identityHeaders are all that say who is calling.
var identityHeaders = []string{HeaderSubject, HeaderActors, HeaderClient, HeaderScope, HeaderSubjectToken}

// Gate decides which requests reach the app.
type Gate struct {
	Verifier *resourceserver.Verifier
	Rules    Rules
}

// admit returns the headers that say who is calling, which are none on a public path. sent describes the same
// request as r.
func (g Gate) admit(received *http.Request, r request, sent resourceserver.Request) (http.Header, error) {
	scopes, public := g.Rules.needs(r)
	if public {
		return nil, nil
	}
	var requirements []resourceserver.Requirement
	if len(scopes) > 0 {
		requirements = append(requirements, resourceserver.Scopes(scopes...))
	}
	caller, err := g.Verifier.Verify(received.Context(), sent, requirements...)
	if err != nil {
		return nil, err
	}
	return identityOf(caller), nil
}

func identityOf(caller *resourceserver.Caller) http.Header {
	return http.Header{
		HeaderSubject:      {escape(caller.Subject.ID)},
		HeaderActors:       {actorList(caller.Actors)},
		HeaderClient:       {escape(caller.Client.ID)},
		HeaderScope:        {strings.Join(caller.Scopes, " ")},
		HeaderSubjectToken: {caller.Token()},
	}
}

func actorList(actors []resourceserver.Party) string {
	ids := make([]string, len(actors))
	for i, actor := range actors {
		ids[i] = escape(actor.ID)
	}
	return strings.Join(ids, ",")
}

// escape percent-encodes what a header cannot hold, what a parser would trim or split at, and "%" itself, so that no
// two names look alike. "+" is left alone: it is common in addresses, and only forms give it a meaning.
func escape(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		if c <= ' ' || c > '~' || strings.IndexByte(`%,"\`, c) >= 0 {
			fmt.Fprintf(&b, "%%%02X", c)
		} else {
			b.WriteByte(c)
		}
	}
	return b.String()
}

func asksForMetadata(r *http.Request) bool {
	return uri.PathWithin(r.URL.EscapedPath(), resourceserver.MetadataPath)
}
