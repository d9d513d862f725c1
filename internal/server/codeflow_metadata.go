package server

import (
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// advertiseCodeFlow names the code flow only where somebody can sign in.
func advertiseCodeFlow(m *oauth.Metadata, s *resolve.Server) {
	if !s.SignsIn() {
		m.GrantTypes = slices.DeleteFunc(slices.Clone(m.GrantTypes), func(g oauth.GrantType) bool { return g == oauth.GrantAuthorizationCode })
		return
	}
	m.ResponseTypes = []string{authcode.ResponseType}
	m.CodeFlowMetadata = oauth.CodeFlowMetadata{
		AuthorizationEndpoint: oauth.Endpoint(s.Issuer, oauth.PathAuthorize), PushEndpoint: oauth.Endpoint(s.Issuer, oauth.PathPush),
		ResponseModes: []string{authcode.ResponseMode}, ChallengeMethods: []string{authcode.MethodS256}, IssuerInResponse: true,
	}
	m.MTLSAliases.PushEndpoint = oauth.Endpoint(s.MTLSURL, oauth.PathPush)
	m.IntrospectionAuthMethods = slices.DeleteFunc(slices.Clone(m.IntrospectionAuthMethods), func(a oauth.AuthMethod) bool { return a == oauth.AuthNone })
}
