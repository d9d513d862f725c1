package signin

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

// A sign-in that version 1 began. Any replica may get the provider's answer.
const (
	frozenIssuer = "https://login.test"
	frozenName   = "__Host-lanyard-89pvvsBuro-login-eDstaRRimu"
	frozenValue  = "1.secret.4102445700.L2RlbGVnYXRpb25z"
	frozenState  = "eDstaRRimuXPK87BDRNX0ixrOqwiHwnD5IVUvD7LuUE"
)

var began = time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC)

func jarWith(cookies string) (Jar, *httptest.ResponseRecorder) {
	answer := httptest.NewRecorder()
	return Jar{Writer: answer, Request: &http.Request{Header: http.Header{"Cookie": {cookies}}}, Server: "https://server.test"}, answer
}

func TestCookiesOfVersion1(t *testing.T) {
	jar, _ := jarWith(frozenName + "=" + frozenValue + "; __Host-lanyard-89pvvsBuro-session=alice")
	a, err := jar.Resume(frozenIssuer, frozenState, began)
	if err != nil || a.Return != "/delegations" || jar.Session() != "alice" {
		t.Fatalf("got %+v, %v and the session %q", a, err, jar.Session())
	}
	address := (&Provider{}).URL(a)
	for _, want := range []string{"nonce=lGA7s0CpiiJ3F1tLTRyIWwYHqlc4Wt52XIyFeITano0", "code_challenge=0vKETZpdnXVukq5hLeOv4ZLKHhnxvNbLFSefsU33DvI"} {
		if !strings.Contains(address, want) {
			t.Errorf("want %s in %s", want, address)
		}
	}

	jar, answer := jarWith("")
	a = jar.Begin(frozenIssuer, "/delegations", began)
	want := strings.NewReplacer(frozenState[:10], a.state()[:10], "secret", a.secret).Replace(frozenName + "=" + frozenValue + ";")
	if got := answer.Header().Get("Set-Cookie"); !strings.HasPrefix(got, want) {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

// Whatever the cookie and the issuer, the state resumes its own attempt or none.
func FuzzResume(f *testing.F) {
	f.Add(frozenValue, frozenIssuer, int16(0))
	f.Add(frozenValue, frozenIssuer, int16(900))
	f.Add(frozenValue, "https://other.test", int16(0))
	for _, change := range [][2]string{{"1.", "2."}, {"secret", ""}, {"4102", "5102"}, {".L2", ".L3"}, {".", ".."}} {
		f.Add(strings.Replace(frozenValue, change[0], change[1], 1), frozenIssuer, int16(0))
	}
	f.Fuzz(func(t *testing.T, value, issuer string, age int16) {
		jar, _ := jarWith(frozenName + "=" + value)
		a, err := jar.Resume(issuer, frozenState, began.Add(time.Duration(age)*time.Second))
		own := Attempt{Issuer: frozenIssuer, Return: "/delegations", secret: "secret", expires: began.Unix() + 900}
		switch {
		case err == nil && (a != own || age >= 900):
			t.Errorf("resumed %+v after %d s", a, age)
		case err != nil && (!errors.Is(err, ErrNoAttempt) || a != Attempt{} || (value == frozenValue && issuer == frozenIssuer && age < 900)):
			t.Errorf("got %+v, %v", a, err)
		}
	})
}
