package profile_test

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
)

func TestParse(t *testing.T) { // section 3.3
	for text, want := range map[string]error{
		"": profile.ErrSyntax, " user": profile.ErrSyntax, "user  service": profile.ErrSyntax, "user\tservice": profile.ErrSyntax,
		"user,service": profile.ErrSyntax, "urn:x": profile.ErrSyntax, "uſer": profile.ErrSyntax,
		strings.Repeat("a", 128): nil, strings.Repeat("a", 129): profile.ErrLimit,
		strings.Repeat("a ", 15) + "a": nil, strings.Repeat("a ", 16) + "a": profile.ErrLimit,
	} {
		if _, err := profile.Parse(text); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", text, err, want)
		}
	}
	if got, err := profile.Parse("USER Acme.Robot user acme.robot"); got.String() != "user Acme.Robot" {
		t.Errorf("got %q, %v", got, err)
	}
	for _, value := range []string{`["user"]`, "null", "1"} {
		if err := json.Unmarshal([]byte(value), new(profile.Set)); !errors.Is(err, profile.ErrSyntax) {
			t.Errorf("%s: %v", value, err)
		}
	}
}

func TestCheck(t *testing.T) {
	for _, c := range []struct {
		value string
		at    profile.Location
		want  error
	}{
		{"AI_Agent", profile.Client, nil},
		{"client_instance", profile.Subject, nil},
		{"acme_robot", profile.Actor, nil},
		{"User", profile.Client, profile.ErrLocation},
		{"client_instance", profile.Client, profile.ErrLocation},
		{"web_app", profile.Subject, profile.ErrLocation},
		{"device", profile.Actor, profile.ErrLocation},
		{"robot", profile.Actor, profile.ErrNotPrivate},
		{".robot_", profile.Actor, profile.ErrNotPrivate},
	} {
		set := profile.Of(profile.Service, c.value)
		if err := set.Check(c.at); !errors.Is(err, c.want) || set.UsableAt(c.at).Has(c.value) != (c.want == nil) {
			t.Errorf("%+v: %v", c, err)
		}
	}
	allowed := profile.Of("acme.robot")
	for value, want := range map[string]error{"ACME.robot": nil, "acme.robot.arm": profile.ErrNotAllowed, "user": profile.ErrNotAllowed} {
		if err := allowed.With(value).CheckWithin(allowed); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", value, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("User a.b A.B")
	f.Fuzz(func(t *testing.T, text string) {
		if set, err := profile.Parse(text); err == nil {
			if again, _ := profile.Parse(set.String()); !slices.Equal(again, set) || len(set) > profile.MaxValues {
				t.Errorf("%q became %q", set, again)
			}
		}
	})
}
