package outbound

import (
	"net/http"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/spelling"
)

// checkHeaderNames refuses a request that seems to carry one of the callHeaders under another name. At a declared
// resource it would get the pod's own rights, and elsewhere a subject's token would reach a stranger.
func checkHeaderNames(r *http.Request, declared bool) error {
	for name := range r.Header {
		if isMistyped(name, declared) {
			return oauth.Errorf(oauth.InvalidRequest, "unexpected header %.40s: the proxy reads %s, %s and %s",
				name, proxy.HeaderSubjectToken, proxy.HeaderScope, proxy.HeaderAgent)
		}
	}
	for name := range r.Trailer {
		if declared && resemblesCallHeader(name) {
			return oauth.Errorf(oauth.InvalidRequest, "%.40s must be a header, not a trailer", name)
		}
	}
	return nil
}

// isMistyped reports whether a header name seems meant as one of the callHeaders.
func isMistyped(name string, declared bool) bool {
	switch name { // Nearly every request has some of these, and comparing them would be a good part of its cost.
	case proxy.HeaderSubjectToken, proxy.HeaderScope, proxy.HeaderAgent,
		"Accept", "Accept-Encoding", "Connection", "Content-Length", "Content-Type", "Proxy-Connection", "Te", "Traceparent", "User-Agent":
		return false
	}
	if proxy.IsLanyardHeader(name) { // These are never passed on. An app may copy all that the inbound proxy gave it.
		isName := func(known string) bool { return header.Same(known, name) }
		return declared && !isName(proxy.HeaderAgent) && !slices.ContainsFunc(proxy.IdentityHeaders, isName)
	}
	name = strings.TrimPrefix(proxy.FoldName(name), "x-")
	// Other products have a header X-Subject-Token, so it passes to them.
	return spelling.Resembles(name, proxy.HeaderSubjectToken) || (declared && (resemblesCallHeader(name) || spelling.Resembles(name, "Subject-Token")))
}

func resemblesCallHeader(name string) bool {
	return slices.ContainsFunc(callHeaders, func(known callHeader) bool { return spelling.Resembles(name, known.name) })
}
