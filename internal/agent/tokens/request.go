package tokens

import (
	"encoding/json"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/subagent"
	"github.com/lanyard-oauth/lanyard/internal/spelling"
)

// Reserved are the parameters that say who is asking. Only the node agent sets them.
var Reserved = []string{
	"client_id", "client_secret", "client_assertion", "client_assertion_type",
	instance.Parameter, "actor_token", "actor_token_type",
}

// GrantCredentials are the parameters that stand for somebody else's rights in a grant other than token exchange.
var GrantCredentials = []string{"refresh_token", "assertion", "code"}

// tokenName and tokenValue match a parameter that seems to carry somebody's token. Every JWT begins with eyJ.
var (
	tokenName  = regexp.MustCompile(`token|subject|assertion|jwt|bearer|^authorization$`)
	tokenValue = regexp.MustCompile(`eyJ[\w-]+\.[\w-]+\.|subject_token`)
)

// Request is a pod's request for a token, which has been checked and has a grant type.
type Request struct {
	form url.Values
	// refusedToken is an access token that an API has refused, and that the pod wants replaced.
	refusedToken string
	// certificate is the x5t#S256 of the pod's certificate that the token is to be bound to, if any.
	certificate string
}

// ParseRequest refuses the parameters that no client could make right, and infers the grant type. It keeps the form.
func ParseRequest(form url.Values) (Request, error) {
	request := Request{form: form, refusedToken: form.Get("refused_token"), certificate: form.Get("certificate_thumbprint")}
	form.Del("certificate_thumbprint")
	form.Del("refused_token")
	if form.Has(authserver.AgentParameter) && subagent.CheckName(form.Get(authserver.AgentParameter)) != nil {
		return Request{}, oauth.Errorf(oauth.InvalidRequest, "agent: %w", subagent.ErrName)
	}
	inferred := !form.Has("grant_type")
	if inferred && form.Has("subject_token") {
		form.Set("grant_type", string(oauth.GrantTokenExchange))
	} else if inferred {
		form.Set("grant_type", string(oauth.GrantClientCredentials))
	}
	grantType := authserver.GrantType(form)
	if grantType == oauth.GrantTokenExchange && form.Has("actor_token") && !isActorType(form.Get("actor_token_type")) { // CIA 8.9
		return Request{}, oauth.Errorf(oauth.UnsupportedTokenType,
			"actor_token_type is not a known one: leave it and actor_token out, since the node agent says who the pod is")
	}
	if name := firstOf(form, Reserved...); name != "" {
		return Request{}, oauth.Errorf(oauth.InvalidRequest,
			"leave out %s: the agent says who the pod is, and the parameter client picks an OAuthClient by name", name)
	}
	exchangeOnly := []string{"subject_token", "subject_token_type", "may_act"}
	if !asksForOwnOIDC(form) {
		exchangeOnly = append(exchangeOnly, "requested_token_type")
	}
	if name := firstOf(form, exchangeOnly...); name != "" && grantType == oauth.GrantClientCredentials {
		return Request{}, oauth.Errorf(oauth.InvalidRequest, "%s belongs to a token exchange: send a subject_token and no grant_type", name)
	}
	// Ignoring one of these would give a token for another subject than was meant.
	if name := firstOf(form, GrantCredentials...); name != "" && inferred {
		return Request{}, oauth.Errorf(oauth.InvalidRequest, "%s needs its grant_type", name)
	}
	if inferred && grantType == oauth.GrantClientCredentials {
		return request, checkNoStrayToken(form)
	}
	return request, nil
}

// OwnTokenRequest returns the request for a token of the pod's own.
func OwnTokenRequest(resource string) Request {
	return Request{form: url.Values{"grant_type": {string(oauth.GrantClientCredentials)}, "resource": {resource}}}
}

// HasTarget reports whether the request names a resource or an audience.
func (r Request) HasTarget() bool { return r.form.Has("resource") || r.form.Has("audience") }

// Resources returns the resources from which the request's server follows. An ID-JAG is for those of another server.
func (r Request) Resources() []string {
	if oauth.TokenType(r.form.Get("requested_token_type")) == oauth.TypeIDJAG {
		return nil
	}
	return r.form["resource"]
}

// WithResource returns a copy of the request that is for the given resource.
func (r Request) WithResource(resource string) Request {
	r.form = maps.Clone(r.form)
	r.form.Set("resource", resource)
	return r
}

// firstOf returns the first of the names that a form has, or the empty string.
func firstOf(form url.Values, names ...string) string {
	if i := slices.IndexFunc(names, form.Has); i >= 0 {
		return names[i]
	}
	return ""
}

func isActorType(tokenType string) bool {
	return slices.Contains([]oauth.TokenType{"", oauth.TypeClientInstance, oauth.TypeJWT, oauth.TypeAccessToken}, oauth.TokenType(tokenType))
}

// NamesToken reports whether the name of a parameter suggests that it carries somebody's token.
func NamesToken(name string) bool { return tokenName.MatchString(spelling.Fold(name)) }

// checkNoStrayToken refuses a request that names no subject if it seems to carry a token anyway. It would get the
// pod's own token, which may allow more than the user's that was meant.
func checkNoStrayToken(form url.Values) error {
	for _, name := range slices.Sorted(maps.Keys(form)) {
		if name == "requested_token_type" { // By now it is known to ask for an OIDC token.
			continue
		}
		if NamesToken(name) || tokenValue.MatchString(form.Get(name)) {
			return oauth.Errorf(oauth.InvalidRequest,
				"unexpected parameter %.32s: to act for a token's subject send it as subject_token, or else set grant_type=client_credentials", name)
		}
	}
	return nil
}

// classify guesses a token's type from its looks. The server verifies it as that type, so a wrong guess only fails.
func classify(raw, server string) (kind oauth.TokenType, handOff bool) {
	if strings.HasPrefix(raw, oauth.PrefixRefreshToken) {
		return oauth.TypeRefreshToken, false
	}
	if strings.HasPrefix(raw, oauth.PrefixHandOff) {
		return oauth.TypeAccessToken, true
	}
	token, err := jwt.Parse(raw)
	if err != nil || token.HasType(accesstoken.Type) {
		return oauth.TypeAccessToken, false
	}
	var claims map[string]json.RawMessage
	var registered jwt.Registered
	if token.Claims(&claims) != nil || token.Claims(&registered) != nil {
		return oauth.TypeJWT, false
	}
	has := func(names ...string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return claims[name] != nil })
	}
	switch {
	case registered.Issuer == server:
		return oauth.TypeJWT, has("may_act")
	case token.HasType("id_token+jwt"):
		return oauth.TypeIDToken, false
	case token.Header.Type != "" && !token.HasType("JWT") && !token.HasType("JOSE"): // It says that it is something else.
		return oauth.TypeJWT, false
	case has("scope", "scp"): // Some providers put the claims below in access tokens too.
		return oauth.TypeJWT, false
	case has("nonce", "at_hash", "c_hash", "auth_time", "azp", "acr", "amr", "sid"): // OpenID Connect Core, section 2
		return oauth.TypeIDToken, false
	}
	return oauth.TypeJWT, false
}
