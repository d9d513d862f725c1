package inbound

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"unicode/utf16"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/routing"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
)

// Rules are what the proxy's flags ask of a request.
type Rules = routing.Rules

// ParseRules reads the values of --public-path and --require.
func ParseRules(public, required []string) (Rules, error) {
	return routing.ParseRules(public, required)
}

// Gate decides which requests reach the app.
type Gate struct {
	Verifier *resourceserver.Verifier
	Rules    Rules
}

// decide judges a request by the rules and then by its resource's routes. A path that the rules make public needs no
// node agent. target is the request's path and query.
func (g Gate) decide(ctx context.Context, target string, r resourceserver.Request) resourceserver.Decision {
	parsed, err := routing.NewRequest(r.Method, target, r.Header)
	if err != nil {
		return g.malformed(ctx, err)
	}
	scopes, public := g.Rules.Needs(parsed)
	if public {
		return resourceserver.Decision{}
	}
	var requirements []resourceserver.Requirement
	if len(scopes) > 0 {
		requirements = append(requirements, resourceserver.Scopes(scopes...))
	}
	return g.Verifier.Decide(ctx, r, requirements...)
}

// guardForm keeps a form in the body of an allowed request from naming a method for which the rules ask more.
func (g Gate) guardForm(r *http.Request, target string, d resourceserver.Decision) {
	if d.Refusal != nil || d.Audit || !routing.MayBeForm(r.Method, r.Header) {
		return
	}
	var held []string
	if caller := d.Caller(); caller != nil {
		held = caller.Scopes
	}
	if parsed, err := routing.NewRequest(r.Method, target, r.Header); err == nil && g.Rules.FormMatters(parsed, held) {
		r.Body = routing.GuardForm(r.Header, r.Body)
	}
}

// malformed returns the decision on a request that cannot be told to be for one resource.
func (g Gate) malformed(ctx context.Context, err error) resourceserver.Decision {
	return resourceserver.Decision{Refusal: asRefusal(err), Audit: g.Verifier.Audits(ctx)}
}

// asRefusal returns the refusal for an error of the proxy's own.
func asRefusal(err error) *resourceserver.Error {
	e := oauth.AsError(err)
	return &resourceserver.Error{Status: e.HTTPStatus(), Code: string(e.Code), Description: e.Description, Reason: verdict.ReasonOf(e)}
}

// identityHeaders describes a verified caller to the app. Without a caller there are no headers.
func identityHeaders(caller *resourceserver.Caller) http.Header {
	if caller == nil {
		return nil
	}
	return http.Header{
		proxy.HeaderSubject:      {escape(caller.Subject.ID)},
		proxy.HeaderActors:       {actorList(caller.Actors)},
		proxy.HeaderClient:       {escape(caller.Client.ID)},
		proxy.HeaderScope:        {strings.Join(caller.Scopes, " ")},
		proxy.HeaderSubjectToken: {subjectToken(caller.Token())},

		proxy.HeaderClaims:          {asciiJSON(caller.SubjectClaims())},
		proxy.HeaderSubjectProfiles: {strings.Join(caller.Subject.Profiles, " ")},
		proxy.HeaderActorProfiles:   {actorProfiles(caller.Actors)},
	}
}

func actorList(actors []resourceserver.Party) string {
	ids := make([]string, len(actors))
	for i, actor := range actors {
		ids[i] = escape(actor.ID)
	}
	return strings.Join(ids, ",")
}

// actorProfiles lists each actor's profiles, in the order of actorList.
func actorProfiles(actors []resourceserver.Party) string {
	profiles := make([]string, len(actors))
	for i, actor := range actors {
		profiles[i] = strings.Join(actor.Profiles, " ")
	}
	return strings.Join(profiles, ",")
}

// asciiJSON writes a JSON object on one line of printable ASCII, which every server passes on unchanged.
func asciiJSON(object json.RawMessage) string {
	var compact bytes.Buffer
	if len(object) <= len("{}") || json.Compact(&compact, object) != nil {
		return "{}"
	}
	var b strings.Builder
	for _, r := range compact.String() {
		if r <= '~' {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}

// escape percent-encodes what a header cannot hold, what a parser would trim or split at, and "%" itself, so that no
// two names look alike. "+" is left alone: it is common in addresses, and only forms give it a meaning.
func escape(name string) string {
	var b strings.Builder
	b.Grow(len(name))
	for _, c := range []byte(name) {
		if c <= ' ' || c > '~' || c == '%' || c == ',' || c == '"' || c == '\\' {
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
