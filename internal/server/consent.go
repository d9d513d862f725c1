package server

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/url"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/authcode"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/pages"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
)

// ErrDenied means that the person said no.
var ErrDenied = errors.New("the user did not allow it")

// authorization is a request whose client and redirect URI are good, so that it can be answered.
type authorization struct {
	// query is what the browser brought. It is read afresh at each step, so nothing is stored before a decision.
	query      string
	parameters url.Values
	redirect   string
	// pushed is nil unless query refers to a pushed request.
	pushed *pushed
}

func (a *authorization) holder() resolve.Party {
	if a.pushed == nil {
		return resolve.Party{}
	}
	return a.pushed.Instance
}

// redirectFor returns where the client's request is to be answered.
func (c *call) redirectFor(parameters url.Values) (string, error) {
	if !c.client.Allows(oauth.GrantAuthorizationCode) {
		return "", oauth.Errorf(oauth.UnauthorizedClient, "%w: authorization_code", ErrGrantNotAllowed)
	}
	redirect, err := authcode.Redirect(c.client.Document.RedirectURIs, parameters.Get("redirect_uri"))
	if err != nil {
		return "", oauth.Errorf(oauth.InvalidRequest, "%w", err)
	}
	return redirect, nil
}

// readAuthorization makes a request's parameters the form. Its errors must not be redirected (RFC 6749, section 4.1.2.1).
func (v *visit) readAuthorization(query url.Values) (*authorization, error) {
	v.form = authcode.Known(query)
	a := &authorization{query: v.form.Encode(), parameters: v.form}
	if len(a.query) > authcode.MaxInURL {
		return nil, oauth.Errorf(oauth.InvalidRequest, "%w", authcode.ErrTooLarge)
	}
	err := v.require("client_id")
	if err != nil {
		return nil, err
	}
	if v.client, err = v.findClient(v.form.Get("client_id")); err != nil {
		return nil, err
	}
	if v.form.Has("request_uri") { // What was pushed is all that counts.
		if a.pushed, err = v.loadPush(v.form.Get("request_uri")); err != nil {
			return nil, err
		}
		a.parameters, v.form = a.pushed.Parameters, a.pushed.Parameters
	}
	a.redirect, err = v.redirectFor(a.parameters)
	return a, err
}

// serveAuthorization signs the person in before it sends them anywhere, even with an error (RFC 9700, section 4.11.2).
// It asks every time: no earlier consent stands in for this one.
func (v *visit) serveAuthorization() error {
	a, err := v.readAuthorization(v.form)
	if err != nil {
		return err
	}
	if ok, err := v.signedIn(oauth.PathAuthorize + "?" + a.query); !ok {
		return err
	}
	offer, err := v.offer(a)
	if err != nil {
		return v.refuse(a, err)
	}
	return v.ask(a, offer, false)
}

func (v *visit) offer(a *authorization) (*terms, error) {
	if err := authcode.Check(a.parameters); err != nil {
		return nil, err
	}
	if err := v.checkRevoked(v.client, v.now, v.session.party()); err != nil {
		return nil, oauth.Errorf(oauth.AccessDenied, "%w", err)
	}
	// A session from before a revocation may be the thief's. Ending it lets the person sign in anew.
	if err := v.checkRevoked(v.client, v.session.Started, v.session.party()); err != nil {
		v.jar.EndSession()
		return nil, oauth.Errorf(oauth.AccessDenied, "%w: %w", ErrSignedOut, err)
	}
	return v.foresee(v.session, a.holder())
}

// digest stands for all that the page shows, so that a yes is to those terms and no others.
func (v *visit) digest(a *authorization, offer *terms) (string, error) {
	shown, err := json.Marshal(offer)
	return signin.MAC(v.session.cookie, "terms", a.query, a.redirect, clientTag(v.client), string(shown)), err
}

func (v *visit) ask(a *authorization, offer *terms, changed bool) error {
	digest, err := v.digest(a, offer)
	if err != nil {
		return err
	}
	page := pages.Consent{
		Frame: v.frame(), Terms: offer.view(), Duration: offer.Duration, Changed: changed,
		Form: v.formTo(pathConsent), Request: a.query, Digest: digest, DelegationsURL: v.url(pathDelegations),
	}
	page.ReturnsTo, page.OnDevice = destination(a.redirect)
	return pages.Write(v.w, http.StatusOK, page)
}

// destination names where a redirect URI leads. With a private scheme, what looks like a host means nothing.
func destination(redirect string) (name string, onDevice bool) {
	u, err := url.Parse(redirect)
	switch {
	case err != nil:
		return redirect, false
	case u.Scheme != "https" && u.Scheme != "http":
		return u.Scheme, true
	}
	return hostOf(redirect), authcode.Loopback(u)
}

func (v *visit) serveDecision() error {
	allowed, shown := v.form.Get("decision") == "allow", v.form.Get("terms")
	query, err := httpx.ParseForm(v.form.Get("request"))
	if err != nil {
		return err
	}
	a, err := v.readAuthorization(query)
	if err != nil {
		return err
	}
	if !allowed {
		if err := v.answered(a); err != nil {
			return err
		}
		v.audit("denied", "sub", v.session.Subject)
		pages.Redirect(v.w, v.errorResponse(a, oauth.Errorf(oauth.AccessDenied, "%w", ErrDenied)))
		return nil
	}
	offer, err := v.offer(a)
	if err != nil {
		return v.refuse(a, err)
	}
	digest, err := v.digest(a, offer)
	if err != nil {
		return err
	}
	if shown != digest {
		return v.ask(a, offer, true)
	}
	if err := v.roomForDelegation(); err != nil {
		return err
	}
	if err := v.answered(a); err != nil {
		return err
	}
	code, err := v.issueCode(a, offer)
	if err == nil {
		pages.Redirect(v.w, v.response(a, url.Values{"code": {code}}))
	}
	return err
}

func (v *visit) answered(a *authorization) error {
	if a.pushed == nil {
		return nil
	}
	return v.usePush(a.pushed, shareOf(v.session.party()))
}

func (v *visit) response(a *authorization, parameters url.Values) string {
	return authcode.Response(a.redirect, v.declared.Issuer, a.parameters.Get("state"), parameters)
}

func (v *visit) errorResponse(a *authorization, refusal *oauth.Error) string {
	return v.response(a, url.Values{"error": {string(refusal.Code)}, "error_description": {refusal.Description}})
}

// refuse tells the client of an error. A foreign client chose its own redirect URI, so the person is shown the way
// there and not sent (RFC 9700, section 4.11.2).
func (v *visit) refuse(a *authorization, err error) error {
	refusal := oauth.AsError(err)
	if v.client.Foreign() {
		name, _ := destination(a.redirect)
		v.showError(refusal, v.errorResponse(a, refusal), "Go back to "+name)
		return nil
	}
	v.auditRefusal(refusal)
	pages.Redirect(v.w, v.errorResponse(a, refusal))
	return nil
}
