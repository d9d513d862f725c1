package browser

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/audit"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/pages"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/trusted"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

const (
	// sessionLifetime is also how stale a provider's claims can be when a person consents.
	sessionLifetime = time.Hour
	// maxSessions is for one person. A further one ends the oldest.
	maxSessions = 32
	keySession  = "session/"
)

// Causes of a refusal of a form.
var (
	ErrSignedOut = errors.New("you are no longer signed in")
	ErrForgery   = errors.New("the form is not one that this server showed to this person within the last hour")
)

// Person is somebody who has signed in.
type Person struct {
	Issuer   string         `json:"iss"`
	Subject  string         `json:"sub"`
	Profiles profile.Set    `json:"sub_profile,omitempty"`
	Claims   map[string]any `json:"claims,omitempty"`
	// Name is only ever shown to the person.
	Name string `json:"name"`
}

func (p *Person) party() resolve.Party { return resolve.Party{Issuer: p.Issuer, Subject: p.Subject} }

func (p *Person) identity() trusted.Identity {
	return trusted.Identity{Subject: p.Subject, Profiles: p.Profiles, Claims: p.Claims}
}

// SignIn is a way for people to sign in.
type SignIn interface {
	// Begin signs in the browser behind a page. If that takes further requests, it answers this one with the way there
	// and returns no person. returnTo is the page to come back to.
	Begin(p Page, returnTo string) (*Person, error)
	// Continue serves one of those further requests, all of which are below /login/. When the person is known, it
	// leaves the request unanswered and returns them with returnTo. An error comes with returnTo too, if
	// that is known and has been checked.
	Continue(p Page) (person *Person, returnTo string, err error)
	// Recognizes reports whether somebody who signed in earlier could still do so.
	Recognizes(server *resolve.Server, person *Person) bool
	// CanSignOut reports whether signing out would do anything.
	CanSignOut() bool
}

// Session is the record of a sign-in. Its cookie is the person's key, a dot, and a secret.
type Session struct {
	Person
	Started time.Time `json:"started"`
	// Trust is the stamp of the provider and keys that it rests on.
	Trust string `json:"trust,omitempty"`

	cookie string
	// formKey is the same for all of one person's sessions. It is never stored or sent.
	formKey string
}

// SessionKey returns the store's key for the session with a cookie.
func SessionKey(cookie string) string {
	person, _, _ := strings.Cut(cookie[:min(len(cookie), 64)], ".")
	return keySession + person + "/" + oauth.HashSecret(cookie)
}

// Sessions knows who is signed in.
type Sessions struct {
	Store  store.Store
	SignIn SignIn
	Trust  revocation.Trust
	// Signing has the secret from which each person's form key is derived.
	Signing keysource.Signing
	// PersonRate limits how often one person causes a write.
	PersonRate *limit.Rate
}

// read returns the browser's session, or nil if nobody is signed in.
func (s *Sessions) read(p Page) (*Session, error) {
	cookie := p.cookies().Session()
	if cookie == "" {
		return nil, nil
	}
	session, err := records.Get[*Session](p.Context(), s.Store, SessionKey(cookie), nil)
	if err != nil || session == nil {
		return nil, err
	}
	basis := revocation.SignInBasis(p.Snapshot, session.Issuer)
	if !s.SignIn.Recognizes(p.Server, &session.Person) || s.Trust.Check(p.Snapshot, basis, session.Trust, session.Started) != nil {
		return nil, nil
	}
	session.cookie = cookie
	if session.formKey, err = s.formKey(p, &session.Person); err != nil {
		return nil, err
	}
	return session, nil
}

// require has serve answer a page once somebody is signed in. Until then it answers with the way to sign in and come
// back to returnTo.
func (s *Sessions) require(p Page, returnTo string, serve func(Page) error) (err error) {
	if p.session, err = s.read(p); err != nil {
		return err
	}
	if p.session == nil {
		person, err := s.SignIn.Begin(p, returnTo)
		if err != nil || person == nil {
			return err
		}
		if p.session, err = s.start(p, person); err != nil {
			return err
		}
	}
	if err := serve(p); err != nil {
		p.showError(err) // Unlike the caller's page, this one shows who is signed in.
	}
	return nil
}

// start begins a session. It always makes a new cookie, so that nobody can have planted it.
func (s *Sessions) start(p Page, person *Person) (*Session, error) {
	personKey := records.PersonKey(person.party())
	if err := s.PersonRate.Allow(personKey, p.Now); err != nil {
		return nil, err
	}
	others, err := records.List[*Session](p.Context(), s.Store, keySession+personKey+"/")
	if err != nil {
		return nil, err
	}
	oldest := slices.SortedFunc(maps.Keys(others), func(a, b string) int { return others[a].Started.Compare(others[b].Started) })
	for _, key := range oldest[:max(0, len(oldest)-maxSessions+1)] {
		if err := s.Store.Delete(p.Context(), key); err != nil {
			return nil, records.StoreError(err)
		}
	}
	session := &Session{
		Person:  *person,
		Started: p.Now,
		Trust:   revocation.SignInBasis(p.Snapshot, person.Issuer).Stamp(p.Snapshot),
		cookie:  personKey + "." + oauth.NewSecret(),
	}
	session.Name = cmp.Or(person.Name, person.Subject)
	if session.formKey, err = s.formKey(p, person); err != nil {
		return nil, err
	}
	quota := records.PersonQuota(person.party()).Sessions()
	if err := records.Put(p.Context(), s.Store, quota, SessionKey(session.cookie), session, p.Now.Add(sessionLifetime)); err != nil {
		return nil, err
	}
	p.cookies().SetSession(session.cookie)
	p.audit.Event(p.Context(), audit.Source{Endpoint: p.Path}, "signed in", "sub", person.Subject, "iss", person.Issuer)
	return session, nil
}

// serveLogin serves the steps of a sign-in. If it fails, the person is offered another try, and the link that wayBack
// gives for the page that they were going to.
func (s *Sessions) serveLogin(p Page, wayBack func(Page, string) (pages.Link, bool)) error {
	person, returnTo, err := s.SignIn.Continue(p)
	if err == nil && person != nil {
		_, err = s.start(p, person)
	}
	switch {
	case err != nil && returnTo != "":
		links := []pages.Link{p.link("Sign in again", returnTo)}
		if back, ok := wayBack(p, returnTo); ok {
			links = append(links, back)
		}
		p.showError(err, links...)
	case err != nil:
		return err
	case person != nil:
		pages.Redirect(p.writer, p.url(returnTo))
	}
	return nil
}

func (s *Sessions) serveLogout(p Page) error {
	if err := s.Store.Delete(p.Context(), SessionKey(p.session.cookie)); err != nil {
		return records.StoreError(err)
	}
	p.cookies().EndSession()
	p.session = nil
	return pages.Write(p.writer, http.StatusOK, pages.Notice{
		Frame:  p.frame(),
		Title:  "You are signed out",
		Advice: "Your delegations go on until they end or you withdraw them. You may still be signed in with your organisation.",
		Links:  []pages.Link{p.link("Sign in again", pathDelegations)},
	})
}
