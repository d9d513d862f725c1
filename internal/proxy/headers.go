package proxy

import (
	"maps"
	"net/http"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
)

// The headers in which the inbound proxy says who is calling. The outbound one reads HeaderSubjectToken and
// HeaderScope.
const (
	HeaderSubject      = "Lanyard-Subject"
	HeaderActors       = "Lanyard-Actors"
	HeaderClient       = "Lanyard-Client"
	HeaderScope        = workload.HeaderScope
	HeaderSubjectToken = workload.HeaderSubjectToken

	HeaderClaims          = "Lanyard-Claims"
	HeaderSubjectProfiles = "Lanyard-Subject-Profiles"
	HeaderActorProfiles   = "Lanyard-Actor-Profiles"
)

// HeaderAgent is where an app names its sub-agent to the outbound proxy.
const HeaderAgent = workload.HeaderAgent

// IdentityHeaders lists all that the inbound proxy sets.
var IdentityHeaders = []string{
	HeaderSubject, HeaderActors, HeaderClient, HeaderScope, HeaderSubjectToken, HeaderClaims, HeaderSubjectProfiles, HeaderActorProfiles,
}

// IsLanyardHeader reports whether a name starts with "Lanyard-", in any spelling.
func IsLanyardHeader(name string) bool {
	const word = "lanyard"
	return len(name) > len(word) && strings.EqualFold(name[:len(word)], word) && header.Fold(name[len(word):][:1]) == "-"
}

// RemoveHeaders deletes the headers whose names match.
func RemoveHeaders(fields http.Header, match func(name string) bool) {
	maps.DeleteFunc(fields, func(name string, _ []string) bool { return match(name) })
}

// FoldName is header.Fold.
func FoldName(name string) string { return header.Fold(name) }

// HeaderValues is header.Values.
func HeaderValues(fields http.Header, name string) []string { return header.Values(fields, name) }
