package server_test

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/server/pages/pagestest"
)

const (
	appCallback  = "https://app.test/callback"
	codeVerifier = "a-verifier.of_43~characters-or-more-0123456789"
)

func challengeOf(verifier string) string {
	sum := sha256.Sum256([]byte(verifier))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// office is a world where people sign in. The planner, the runner and the gateway have the code grant, and so has
// the public client shop/cli.
type office struct {
	*world
	staff *provider
}

// provider is an OpenID provider that signs in whoever comes as its user. A test may bend what it answers.
type provider struct {
	issuer string
	key    *jwttest.Key

	mu       sync.Mutex
	user     string
	answer   func(url.Values)
	idToken  func(*draft)
	userInfo object
	requests map[string]url.Values // by code
	// secrets are all that it has seen or made and that no log may hold.
	secrets []string
}

func (p *provider) bend(change func(*provider)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(p)
}

func newOffice(t *testing.T, adjust ...func(*world)) *office {
	o := &office{world: newWorld(t, adjust...)}
	o.staff = o.addProvider("staff")
	for _, name := range []string{"agents/planner", "shop/runner", "shop/gateway"} {
		o.editClient(name, func(c *v1alpha1.OAuthClient) {
			c.Spec.GrantTypes, c.Spec.RedirectURIs = append(c.Spec.GrantTypes, "authorization_code"), []string{appCallback, appCallback + "?tenant=a"}
		})
	}
	o.declare(v1alpha1.KindOAuthClient, "shop/cli", `{authMethod: none, grantTypes: [authorization_code, refresh_token], redirectURIs: ["http://127.0.0.1/cb", "`+appCallback+`"]}`)
	return o
}

func (o *office) cli() *party { return &party{w: o.world, clientID: clientID("shop/cli")} }

func (o *office) addProvider(name string) *provider {
	p := &provider{issuer: o.web.URL + "/" + name, key: o.newKey(), user: "alice", requests: map[string]url.Values{}}
	o.publish("/"+name+"/.well-known/openid-configuration", object{
		"issuer": p.issuer, "jwks_uri": o.publish("/"+name+"/keys", p.key.Set()), "authorization_response_iss_parameter_supported": true,
		"authorization_endpoint": p.issuer + "/authorize", "token_endpoint": p.issuer + "/token", "userinfo_endpoint": p.issuer + "/me",
	})
	serve := func(path string, handler http.HandlerFunc) {
		o.pages.Store("/"+name+path, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.bend(func(*provider) { handler(w, r) }) }))
	}
	serve("/authorize", func(w http.ResponseWriter, r *http.Request) {
		asked, code := r.URL.Query(), rand.Text()
		p.requests[code], p.secrets = asked, append(p.secrets, code, asked.Get("state"), asked.Get("nonce"))
		answer := url.Values{"code": {code}, "state": {asked.Get("state")}, "iss": {p.issuer}}
		if p.answer != nil {
			p.answer(answer)
		}
		http.Redirect(w, r, asked.Get("redirect_uri")+"?"+answer.Encode(), http.StatusSeeOther)
	})
	serve("/token", func(w http.ResponseWriter, r *http.Request) {
		asked := p.requests[r.FormValue("code")]
		if id, secret, _ := r.BasicAuth(); id != "lanyard" || secret != initialAccess || asked.Get("code_challenge") != challengeOf(r.FormValue("code_verifier")) {
			httpx.WriteJSON(w, http.StatusBadRequest, object{"error": "invalid_grant", "error_description": r.FormValue("code")})
			return
		}
		token := o.jwt(p.key, "JWT", p.issuer, p.user, "lanyard", time.Minute).set(object{"nonce": asked.Get("nonce"), "groups": []string{"staff"}})
		if p.idToken != nil {
			p.idToken(token)
		}
		signed := token.sign()
		p.secrets = append(p.secrets, signed, r.FormValue("code_verifier"))
		httpx.WriteJSON(w, http.StatusOK, object{"access_token": "at", "token_type": "Bearer", "id_token": signed})
	})
	serve("/me", func(w http.ResponseWriter, _ *http.Request) { httpx.WriteJSON(w, http.StatusOK, p.userInfo) })
	o.editServer(func(s *v1alpha1.AuthorizationServer) {
		s.Spec.TrustedIssuers = append(s.Spec.TrustedIssuers, v1alpha1.TrustedIssuer{
			Name: name, Issuer: p.issuer, CABundle: v1alpha1.PEM(o.webCA()), SubjectClaim: "sub", SubjectProfile: "user", Claims: []v1alpha1.ClaimName{"groups"},
			Login: &v1alpha1.Login{ClientID: "lanyard", SecretRef: v1alpha1.SecretRef{Name: "login"}},
		})
	})
	return p
}

func (o *office) browser() *pagestest.Browser {
	return pagestest.New(o.plain.Client(), o.plain.URL, o.web.URL)
}

// asks returns the parameters of a right authorization request for orders, with pairs that replace some.
func (p *party) asks(pairs ...string) url.Values {
	query := url.Values{
		"client_id": {p.clientID}, "response_type": {"code"}, "redirect_uri": {appCallback}, "state": {"s t&ate"}, "resource": {orders},
		"code_challenge": {challengeOf(codeVerifier)}, "code_challenge_method": {"S256"},
	}
	for i := 0; i < len(pairs); i += 2 {
		query.Set(pairs[i], pairs[i+1])
	}
	return query
}

func (w *world) authorizeURL(query url.Values) string {
	return w.issuer() + "/authorize?" + query.Encode()
}

func (p *party) url(pairs ...string) string { return p.w.authorizeURL(p.asks(pairs...)) }

func (p *party) push(pairs ...string) *request {
	return p.request("/par").with(func(r *request) { r.form = p.asks(pairs...) })
}

func (p *party) pushedURL(t *testing.T, pairs ...string) string {
	t.Helper()
	return p.w.authorizeURL(url.Values{"client_id": {p.clientID}, "request_uri": {p.push(pairs...).send(t).ok().text("request_uri")}})
}

func (p *party) redeem(code string, parameters ...string) *request {
	return p.request("/token", append([]string{"grant_type", "authorization_code", "code", code, "code_verifier", codeVerifier, "redirect_uri", appCallback}, parameters...)...)
}

// delegate has a person consent to a request, and the party redeem the code.
func (p *party) delegate(t *testing.T, b *pagestest.Browser, pairs ...string) answer {
	t.Helper()
	return p.redeem(b.Allow(t, p.url(pairs...))).send(t).ok()
}

// stopped checks that the browser was left on an error page, and why.
func (w *world) stopped(t *testing.T, page *pagestest.Page, status int, cause error) {
	t.Helper()
	if got := w.log.takeCause(); page.Status != status || page.Location != nil || !errors.Is(got, cause) || !strings.HasPrefix(page.Header.Get("Content-Type"), "text/html") {
		t.Fatalf("got %d %v %s\n  because %v\nwant a page with %d\n  because %v", page.Status, page.Location, page.Text, got, status, cause)
	}
}

func says(t *testing.T, page *pagestest.Page, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if absent, negated := strings.CutPrefix(phrase, "not: "); strings.Contains(page.Text, absent) == negated {
			t.Errorf("want %q in the page: %s", phrase, page.Text)
		}
	}
}
