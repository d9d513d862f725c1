package server

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/pages"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
)

// Causes of a refusal to sign somebody in, beside those of package signin.
var (
	ErrNoProvider = errors.New("no trusted issuer of that name has a login")
	ErrReturn     = errors.New("a sign-in can lead only to an authorization request or to the delegations")
)

// signedIn reports whether a person is. If not, it has answered with the way to sign in and come back to returnTo.
func (v *visit) signedIn(returnTo string) (bool, error) {
	if err := v.readSession(); err != nil || v.session != nil {
		return err == nil, err
	}
	if user := v.declared.DevUser; user != "" {
		if err := v.declared.CheckDevUser(); err != nil {
			return false, oauth.Errorf(oauth.InvalidRequest, "--user: %w", err)
		}
		err := v.startSession(&session{Issuer: devIssuer, Subject: user, Profiles: profile.Of(profile.User)})
		return err == nil, err
	}
	providers := v.declared.Providers()
	if len(providers) == 1 {
		return false, v.beginLogin(providers[0], returnTo)
	}
	choice := pages.Choice{Frame: v.frame()}
	for _, p := range providers {
		choice.Providers = append(choice.Providers, pages.Link{
			Name: p.Name, Host: hostOf(p.Issuer), URL: v.url(pathLogin+p.Name) + "?" + url.Values{"return": {returnTo}}.Encode(),
		})
	}
	return false, pages.Write(v.w, http.StatusOK, choice)
}

func (v *visit) serveLogin() error {
	name, callback := strings.CutSuffix(v.provider, pathCallback)
	providers := v.declared.Providers()
	at := slices.IndexFunc(providers, func(p *resolve.TrustedIssuer) bool { return p.Name == name })
	switch {
	case at < 0 || v.declared.DevUser != "":
		return oauth.Errorf(oauth.InvalidRequest, "%w", ErrNoProvider).WithStatus(http.StatusNotFound)
	case callback:
		return v.finishLogin(providers[at])
	}
	return v.beginLogin(providers[at], cmp.Or(v.form.Get("return"), pathDelegations))
}

// checkReturn keeps a sign-in from being an open redirector (RFC 9700, section 4.11).
func checkReturn(returnTo string) error {
	query, authorizes := strings.CutPrefix(returnTo, oauth.PathAuthorize+"?")
	parsed, err := url.ParseQuery(query)
	if returnTo == pathDelegations || (authorizes && err == nil && parsed.Encode() == query && len(query) <= authcode.MaxInURL) {
		return nil
	}
	return oauth.Errorf(oauth.InvalidRequest, "%w", ErrReturn)
}

func (v *visit) beginLogin(from *resolve.TrustedIssuer, returnTo string) error {
	if err := checkReturn(returnTo); err != nil {
		return err
	}
	provider, err := v.providerOf(from)
	if err != nil {
		return err
	}
	pages.Redirect(v.w, provider.URL(v.jar.Begin(from.Issuer, returnTo, v.now)))
	return nil
}

func (v *visit) providerOf(from *resolve.TrustedIssuer) (*signin.Provider, error) {
	login := from.Login
	secret, err := v.Secrets(login.Secret, names.LoginSecretKey)
	if err != nil {
		return nil, oauth.Hidden(oauth.TemporarilyUnavailable, "the server has no client secret for the provider yet", err)
	}
	p := &signin.Provider{
		ClientID: login.ClientID, ClientSecret: strings.TrimSpace(string(secret)), Scopes: login.Scopes,
		Callback: v.url(pathLogin + from.Name + pathCallback), Wanted: append([]string{from.SubjectClaim}, from.Claims...),
	}
	if p.Metadata, err = v.Fetcher.Provider(v.ctx, from.Issuer, login.Fetch); err != nil {
		return nil, fetchError(oauth.TemporarilyUnavailable, "the provider's metadata", login.Fetch, err)
	}
	p.HTTP, err = v.Fetcher.HTTPClient(v.ctx, login.Fetch)
	return p, err
}

func (v *visit) finishLogin(from *resolve.TrustedIssuer) error {
	attempt, err := v.jar.Resume(from.Issuer, v.form.Get("state"), v.now)
	if err != nil {
		return oauth.Errorf(oauth.InvalidRequest, "%w", err)
	}
	if err := checkReturn(attempt.Return); err != nil {
		return err
	}
	provider, err := v.providerOf(from)
	if err != nil {
		return err
	}
	// The ID token is held to the same rules, and names the same subject, as if a client had presented it.
	var verified *trustedClaims
	provider.Verify = func(raw string) error {
		parsed, err := jwt.Parse(raw)
		if err == nil {
			verified, err = v.verifyTrusted(parsed, from, oauth.TypeIDToken)
		}
		return err
	}
	claims, err := provider.Finish(v.ctx, attempt, v.form, v.now)
	p := &presented{from: from}
	if err == nil {
		err = v.readIdentity(p, claims, verified)
	}
	if err != nil {
		return refuseAs(oauth.AccessDenied, "signing in", err)
	}
	err = v.startSession(&session{
		Issuer: from.Issuer, Subject: p.subject.ID, Profiles: p.subject.Profiles, Claims: p.Claims,
		Name: cmp.Or(claims.Text("email"), claims.Text("preferred_username"), claims.Text("name")),
	})
	if err == nil {
		pages.Redirect(v.w, v.url(attempt.Return))
	}
	return err
}
