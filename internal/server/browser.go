package server

import (
	"errors"
	"html/template"
	"net/http"
	"net/url"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/pages"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
)

// Paths of the pages, beside oauth.PathAuthorize. A provider's name follows pathLogin.
const (
	pathConsent     = "/consent"
	pathDelegations = "/delegations"
	pathWithdraw    = "/delegations/withdraw"
	pathLogout      = "/logout"
	pathLogin       = "/login/"
	pathCallback    = "/callback"
)

// ErrNoSignIn means that the server has no provider.
var ErrNoSignIn = errors.New("nobody can sign in at this server: none of its trustedIssuers has a login")

// visit is a call by a person's browser.
type visit struct {
	*call
	w   http.ResponseWriter
	jar signin.Jar
	// provider is what follows pathLogin.
	provider string
	// session is nil until it has been read, and if nobody is signed in.
	session *session
}

var pageRoutes = map[string]struct {
	method string
	serve  func(*visit) error
}{
	oauth.PathAuthorize: {http.MethodGet, (*visit).serveAuthorization},
	pathConsent:         {http.MethodPost, (*visit).serveDecision},
	pathDelegations:     {http.MethodGet, (*visit).serveDelegations},
	pathWithdraw:        {http.MethodPost, (*visit).serveWithdrawal},
	pathLogout:          {http.MethodPost, (*visit).serveLogout},
	pathLogin:           {http.MethodGet, (*visit).serveLogin},
}

// servePage reports whether the request was for a page.
func (c *call) servePage(w http.ResponseWriter) bool {
	issuer, err := url.Parse(c.declared.Issuer)
	if err != nil {
		return false
	}
	path, below := strings.CutPrefix(c.request.URL.Path, strings.TrimSuffix(issuer.Path, "/"))
	provider, login := strings.CutPrefix(path, pathLogin)
	if login {
		path = pathLogin
	}
	route, ok := pageRoutes[path]
	if !below || !ok {
		return false
	}
	c.path = path
	v := &visit{call: c, w: w, provider: provider, jar: signin.Jar{Writer: w, Request: c.request, Server: c.declared.Issuer}}
	switch {
	case !c.declared.SignsIn():
		err = oauth.Errorf(oauth.InvalidRequest, "%w", ErrNoSignIn).WithStatus(http.StatusNotFound)
	case c.request.Method != route.method:
		w.Header().Set("Allow", route.method)
		err = oauth.Errorf(oauth.InvalidRequest, "use %s", route.method).WithStatus(http.StatusMethodNotAllowed)
	case route.method == http.MethodPost:
		err = v.readSubmission()
	default:
		c.form, err = httpx.ParseForm(c.request.URL.RawQuery)
	}
	if err == nil {
		err = route.serve(v)
	}
	if err != nil {
		v.showError(oauth.AsError(err), "", "")
	}
	return true
}

func (v *visit) url(path string) string { return oauth.Endpoint(v.declared.Issuer, path) }

func (v *visit) frame() pages.Frame {
	frame := pages.Frame{Host: hostOf(v.declared.Issuer)}
	if v.session != nil {
		frame.User = v.session.Name
		if v.declared.DevUser == "" {
			frame.SignOut = new(v.formTo(pathLogout))
		}
	}
	return frame
}

// showError tells a person what to do, and gives the cause for whoever they ask. next has been checked.
func (v *visit) showError(refusal *oauth.Error, next, label string) {
	v.auditRefusal(refusal)
	notice := pages.Notice{
		Frame: v.frame(), Code: string(refusal.Code), Description: refusal.Description,
		Next: template.URL(next), NextLabel: label, //nolint:gosec // A registered redirect URI.
	}
	status := refusal.HTTPStatus()
	switch {
	case refusal.Temporary():
		notice.Title, notice.Advice = "That did not work just now", "The trouble is on our side. Try again in a moment."
	case errors.Is(refusal, ErrNoSignIn):
		notice.Title, notice.Advice = "Signing in is not set up", "An administrator has to connect this server to your organisation's sign-in."
	case errors.Is(refusal, ErrForgery), errors.Is(refusal, ErrSignedOut), errors.Is(refusal, ErrRequestURI), errors.Is(refusal, signin.ErrNoAttempt):
		notice.Title, notice.Advice = "This page has expired", "It is too old, or has been used already. Go back to where you began, and start again."
	case errors.Is(refusal, ErrTooManyDelegations):
		notice.Title, notice.Advice = "You have too many delegations", "Withdraw one that you no longer need, and start again."
		notice.Next, notice.NextLabel = template.URL(v.url(pathDelegations)), "See your delegations" //nolint:gosec // Our own.
	case errors.Is(refusal, ErrNoDelegation):
		notice.Title, notice.Advice = "That delegation is not in force", "It has ended, or has been withdrawn already."
		notice.Next, notice.NextLabel = template.URL(v.url(pathDelegations)), "See your delegations" //nolint:gosec // Our own.
	case v.path == pathLogin:
		notice.Title, notice.Advice = "You could not be signed in", "Go back to where you began, and start again. If it happens again, tell your administrator."
	case refusal.Code == oauth.AccessDenied:
		notice.Title, notice.Advice = "You cannot allow this", "Your organisation's rules do not let this application act for you there."
	default:
		notice.Title, notice.Advice = "This request cannot be used", "The application that sent you here made a mistake, or is not set up for this. It has been given no access."
	}
	if status == http.StatusUnauthorized { // That would call for a challenge.
		status = http.StatusBadRequest
	}
	if err := pages.Write(v.w, status, notice); err != nil {
		httpx.WriteError(v.w, err)
	}
}

// allowScripts lets an application in a browser call an endpoint, and reports whether it has answered a preflight.
// No credential is allowed, so a page can do only what any other program could.
func allowScripts(w http.ResponseWriter, r *http.Request, declared *resolve.Server, path string) bool {
	if !declared.SignsIn() || r.Header.Get("Origin") == "" || (path != oauth.PathToken && path != oauth.PathPush && path != oauth.PathRevoke) {
		return false
	}
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Access-Control-Expose-Headers", "DPoP-Nonce, Retry-After")
	if r.Method != http.MethodOptions {
		return false
	}
	w.Header().Set("Access-Control-Allow-Headers", "DPoP")
	w.WriteHeader(http.StatusNoContent)
	return true
}
