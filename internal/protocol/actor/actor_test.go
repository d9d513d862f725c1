package actor_test

import (
	"encoding/json"
	"errors"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
)

func nested(depth int) string {
	return strings.Repeat(`{"iss":"i","sub":"s","act":`, depth-1) + `{"iss":"i","sub":"s"}` + strings.Repeat("}", depth-1)
}

func TestParse(t *testing.T) {
	for raw, want := range map[string]error{
		nested(actor.MaxDepth):     nil,
		nested(actor.MaxDepth + 1): actor.ErrTooDeep,
		`null`:                     actor.ErrMalformed,
		`[{"iss":"i","sub":"s"}]`:  actor.ErrMalformed,
		`{"sub":"s"}`:              actor.ErrIncomplete,
		`{"iss":"i","sub":"s","act":{"iss":"i"}}`:         actor.ErrIncomplete,
		`{"iss":"i","sub":"s","act":null}`:                actor.ErrMalformed,
		`{"iss":"i","sub":"s","sub":"t"}`:                 actor.ErrMalformed,
		`{"iss":"i","sub":"s\r\n"}`:                       actor.ErrMalformed,
		`{"iss":"\ud800","sub":"s"}`:                      actor.ErrMalformed,
		`{"iss":"i","sub":"s","client_profile":"device"}`: actor.ErrClientProfile,
		`{"iss":"i","sub":"s","sub_profile":"web_app"}`:   profile.ErrLocation,
		`{"iss":"i","sub":"s","sub_profile":["user"]}`:    profile.ErrSyntax,
	} {
		if _, err := actor.Parse([]byte(raw)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", raw, err, want)
		}
	}
}

func TestExtendKeepsInheritedLinksAsTheyAre(t *testing.T) {
	const inherited = `{"sub":"s","iss":"i","sub_profile":"AI_Agent","x":12345678901234567890}`
	chain, err := actor.Parse([]byte(inherited))
	if err != nil {
		t.Fatal(err)
	}
	longer, err := chain.Extend(actor.Actor{Issuer: "j", Subject: "t"}, oauth.Confirmation{KeyThumbprint: "k"})
	if got := string(jwttest.JSON(t, longer)); got != `{"iss":"j","sub":"t","cnf":{"jkt":"k"},"act":`+inherited+"}" {
		t.Errorf("got %s, %v", got, err)
	}
	if chain.CheckDepth(1) != nil || !errors.Is(longer.CheckDepth(1), actor.ErrTooDeep) {
		t.Errorf("the depths are %d and %d", len(chain.Actors()), len(longer.Actors()))
	}
	for want, a := range map[error]actor.Actor{
		actor.ErrIncomplete: {Subject: "t"},
		actor.ErrMalformed:  {Issuer: "j", Subject: " t"},
		profile.ErrLocation: {Issuer: "j", Subject: "t", Profiles: profile.Of("device")},
	} {
		if _, err := chain.Extend(a, oauth.Confirmation{}); !errors.Is(err, want) {
			t.Errorf("%+v: got %v, want %v", a, err, want)
		}
	}
}

func TestAChainListsTheCurrentActorFirst(t *testing.T) {
	var chain actor.Chain
	for n := range actor.MaxDepth {
		longer, err := chain.Extend(actor.Actor{Issuer: "i", Subject: strconv.Itoa(n)}, oauth.Confirmation{})
		if err = errors.Join(err, json.Unmarshal(jwttest.JSON(t, longer), &chain)); err != nil {
			t.Fatal(err)
		}
		if got := chain.Actors(); !reflect.DeepEqual(got, longer.Actors()) || got[0].Subject != strconv.Itoa(n) || got[n].Subject != "0" {
			t.Fatalf("got %v", got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(nested(3)))
	f.Add([]byte(`{"iss":"<i>","sub":"s","sub_profile":"user a.b"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if chain, err := actor.Parse(data); err == nil && !chain.IsZero() {
			if again, err := actor.Parse(jwttest.JSON(t, chain)); !reflect.DeepEqual(again.Actors(), chain.Actors()) {
				t.Errorf("%v became %v, %v", chain.Actors(), again.Actors(), err)
			}
		}
	})
}
