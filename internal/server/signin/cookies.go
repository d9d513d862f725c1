package signin

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

const (
	attemptVersion  = "1"
	attemptLifetime = 15 * time.Minute
	// maxAttempts keeps another site from heaping up cookies until the browser's requests are too large.
	maxAttempts = 3
	tagLength   = 10
)

// ErrNoAttempt means that an answer has reached a browser that did not ask for it, or too late.
var ErrNoAttempt = errors.New("this browser did not begin this sign-in, or it took too long")

// Attempt is a sign-in that is under way. Its state, nonce and PKCE verifier all follow from a secret in a cookie,
// and cover the rest of it, so the provider's answer is good only in this browser and for this purpose.
type Attempt struct {
	// Issuer is the provider's.
	Issuer string
	// Return is the path and query, below the server's issuer identifier, to go on with. The caller checks it.
	Return string

	secret  string
	expires int64
}

// MAC returns a value that only the holder of a secret can make, and that is good for one purpose.
func MAC(secret string, purpose ...string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	fmt.Fprintf(mac, "%q", purpose)
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func (a Attempt) derive(purpose string) string {
	return MAC(a.secret, purpose, a.Issuer, a.Return, strconv.FormatInt(a.expires, 10))
}

func (a Attempt) state() string { return a.derive("state") }

// Jar reads and writes the cookies of one server.
type Jar struct {
	Writer  http.ResponseWriter
	Request *http.Request
	// Server is its issuer identifier. Browsers do not keep servers on one host apart, so the names do.
	Server string
}

// name has the prefix with which a browser lets no other host, and no plain HTTP, set a cookie.
func (j Jar) name(kind string) string {
	return "__Host-lanyard-" + MAC(j.Server, "cookie")[:tagLength] + "-" + kind
}

// set removes the cookie if life is negative. It is Lax, since people arrive from the client and from the provider.
func (j Jar) set(name, value string, life time.Duration) {
	http.SetCookie(j.Writer, &http.Cookie{
		Name: name, Value: value, Path: "/", MaxAge: int(life.Seconds()), Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}

// Session returns the session's cookie, or nothing.
func (j Jar) Session() string {
	cookies := j.Request.CookiesNamed(j.name("session"))
	if len(cookies) != 1 {
		return ""
	}
	return cookies[0].Value
}

// SetSession sets a cookie that ends when the browser does.
func (j Jar) SetSession(value string) { j.set(j.name("session"), value, 0) }

// EndSession removes the session's cookie.
func (j Jar) EndSession() { j.set(j.name("session"), "", -time.Second) }

// Begin starts an attempt. Each has a cookie of its own, so that several tabs can sign in at once.
func (j Jar) Begin(issuer, returnTo string, now time.Time) Attempt {
	var others []string
	for _, cookie := range j.Request.Cookies() { // The oldest come first (RFC 6265, section 5.4).
		if strings.HasPrefix(cookie.Name, j.name("login-")) {
			others = append(others, cookie.Name)
		}
	}
	for _, name := range others[:max(0, len(others)-maxAttempts+1)] {
		j.set(name, "", -time.Second)
	}
	a := Attempt{Issuer: issuer, Return: returnTo, secret: oauth.NewSecret(), expires: now.Add(attemptLifetime).Unix()}
	value := strings.Join([]string{attemptVersion, a.secret, strconv.FormatInt(a.expires, 10), base64.RawURLEncoding.EncodeToString([]byte(returnTo))}, ".")
	j.set(j.name("login-"+a.state()[:tagLength]), value, attemptLifetime)
	return a
}

// Resume ends and returns the attempt at a provider that state belongs to (RFC 9700, section 4.7.1).
func (j Jar) Resume(issuer, state string, now time.Time) (Attempt, error) {
	cookie, err := j.Request.Cookie(j.name("login-" + state[:min(len(state), tagLength)]))
	if err != nil {
		return Attempt{}, ErrNoAttempt
	}
	j.set(cookie.Name, "", -time.Second)
	parts := strings.Split(cookie.Value, ".")
	if len(parts) != 4 || parts[0] != attemptVersion {
		return Attempt{}, ErrNoAttempt
	}
	expires, errTime := strconv.ParseInt(parts[2], 10, 64)
	returnTo, errReturn := base64.RawURLEncoding.DecodeString(parts[3])
	a := Attempt{Issuer: issuer, Return: string(returnTo), secret: parts[1], expires: expires}
	if errTime != nil || errReturn != nil || now.Unix() >= expires || !hmac.Equal([]byte(a.state()), []byte(state)) {
		return Attempt{}, ErrNoAttempt
	}
	return a, nil
}
