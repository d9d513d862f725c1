package server_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
)

// storedLength is the length of a token that names a record, and the only one that release 0.1.0 accepts.
const storedLength = 47

func (w *world) ring() keys.Ring {
	return must(keys.Parse(must(w.config.Keys(w.t.Context(), ""))(w.t)))(w.t)
}

// rotateKeys does to a ring what the operator would, and restarts the server with the result.
func (w *world) rotateKeys(ring keys.Ring) {
	ring, _, _, err := ring.Rotate(*w.catalog.View().Server("default").KeyPolicy, w.now())
	check(w.t, err)
	w.config.Keys = func(context.Context, string) ([]byte, error) { return ring.Marshal() }
	w.editServer(func(o *v1alpha1.AuthorizationServer) { o.Status.JWKS = must(ring.JWKS())(w.t) })
	w.restart(false)
}

// upgrade makes the server one that has just been upgraded from release 0.1.0, whose keyring has no secret.
func (w *world) upgrade() {
	var stored object
	check(w.t, json.Unmarshal(must(w.ring().Marshal())(w.t), &stored))
	delete(stored, "secret")
	w.rotateKeys(must(keys.Parse(jwttest.JSON(w.t, stored)))(w.t))
}

// storedAsBefore returns a token that names a record, as release 0.1.0 issues them. It has the contents of a sealed
// one, with its lanyard claim changed by edit.
func (w *world) storedAsBefore(sealed string, edit func(state object)) string {
	view := w.catalog.View()
	snap := &endpoint.Snapshot{View: view, Server: view.Server("default"), Now: w.now()}
	contents := must(token.Opaque{Signing: keysource.NewSigning(w.config.Keys)}.Open(w.t.Context(), snap, sealed))(w.t)
	var record object
	check(w.t, json.Unmarshal(must(records.Encode(contents))(w.t), &record))
	edit(record["value"].(map[string]any)["token"].(map[string]any)["lanyard"].(map[string]any))
	raw := sealed[:4] + oauth.NewSecret()
	check(w.t, w.config.Store.Put(w.t.Context(), "agents", "token/"+oauth.HashSecret(raw), jwttest.JSON(w.t, record), w.now().Add(time.Hour)))
	return raw
}

func TestOnlyANodeAgentIsToldWhatAnOpaqueTokenRestsOn(t *testing.T) {
	const member = "lanyard_listing"
	w := newWorld(t)
	if got := w.pod("shop/checkout").self("resource", orders).send(t).ok(); got.body[member] != nil {
		t.Error("a JWT came with a listing")
	}
	w.makeOrdersOpaque()
	if got := w.pod("shop/checkout").self("resource", orders).send(t).ok(); got.body[member] == nil {
		t.Error("a pod got no listing")
	}
	if got := w.gateway().self("resource", orders).send(t).ok(); !strings.HasPrefix(got.token(), "lya_") || got.body[member] != nil {
		t.Error("a client with a credential of its own got a JWT, or a listing")
	}
}

func TestStorageDoesNotGrowWithCalls(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.RecordShare = 1 })
	w.makeOrdersOpaque()
	spy, planner := w.spy(), w.pod("agents/planner")
	// The roster follows the clients and pods, and is written in the background at any time.
	countRecords := func() int {
		stored := must(w.config.Store.List(t.Context(), ""))(t)
		maps.DeleteFunc(stored, func(key string, _ []byte) bool { return strings.HasPrefix(key, "roster/") })
		return len(stored)
	}
	before := countRecords()
	spy.shares.Clear()
	for n := range 50 {
		user := w.userToken(w.issuer()).set(object{"sub": fmt.Sprint("user-", n)}).sign()
		got := planner.exchange(user, typeJWT, "resource", orders).send(t)
		renewed := planner.refresh(got.renewal()).send(t)
		has(t, w.introspect(t, renewed.token()).active().body, object{"sub": fmt.Sprint("corp:user-", n)})
		planner.forAlice("may_act", "agents/worker").send(t).ok()
	}
	for key := range spy.shares.Range {
		t.Errorf("%s was written", key)
	}
	if after := countRecords(); after != before {
		t.Errorf("the store grew from %d to %d records", before, after)
	}
}

func TestASealedTokenShowsNothingAndOpensOnlyAsItWasIssued(t *testing.T) {
	w := newWorld(t)
	w.makeOrdersOpaque()
	planner := w.pod("agents/planner")
	got := planner.forAlice().send(t)
	access, renewal := got.token(), got.renewal()
	handOff := planner.forAlice("may_act", "agents/worker").send(t).token()
	for _, raw := range []string{access, renewal, handOff} {
		decoded := string(must(base64.RawURLEncoding.DecodeString(raw[4:]))(t))
		if strings.Contains(decoded, "alice") || len(raw) <= storedLength || len(raw) > 2<<10 || (len(decoded)-44)%64 != 0 {
			t.Errorf("a token of %d characters is readable, stored, too long or not padded", len(raw))
		}
		if strings.Contains(w.log.String(), raw[4:40]) {
			t.Error("a token is in the log")
		}
	}

	flipped := []byte(access)
	flipped[100] = "AB"[strings.Count(access[100:101], "A")]
	for _, raw := range []string{"lya_" + renewal[4:], "lya_" + handOff[4:], string(flipped), access[:len(access)-4], access[:60] + "\n" + access[60:], access + "AAAA"} {
		w.introspect(t, raw).inactive(token.ErrUnknown)
	}
	planner.refresh("lyr_"+access[4:]).send(t).refused(badGrant, token.ErrUnknown)

	worker := w.pod("agents/worker")
	worker.exchange(handOff, typeAccess).send(t).ok()
	w.restart(false)
	if again := worker.exchange(handOff, typeAccess).send(t); !strings.Contains(again.text("error_description"), "used before") {
		t.Errorf("a hand-off's second use: %v", again.body)
	}
	w.introspect(t, access).active()
	planner.request("/revoke", "token", renewal).send(t).ok()
	planner.refresh(renewal).send(t).refused(badGrant, revocation.ErrTokenRevoked)
	w.introspect(t, access).inactive(revocation.ErrTokenRevoked)
}

func TestASealedTokenOutlastsTheSigningKeysButNotTheirReplacement(t *testing.T) {
	w := newWorld(t)
	w.editServer(func(o *v1alpha1.AuthorizationServer) { o.Spec.Signing.RotationPeriod.Duration = time.Hour })
	planner := w.pod("agents/planner")
	renewal := planner.forAlice().send(t).renewal()
	first := w.ring().Public()
	for range 6 {
		w.advance(time.Hour)
		w.rotateKeys(w.ring())
	}
	if now := w.ring().Public(); now.Has(first[0].ID) || now.Has(first[1].ID) {
		t.Fatal("the keys have not rotated")
	}
	planner.refresh(renewal).send(t).ok()

	// The count of replacements stays as it is, since a thief who seals a token can put any trust stamp in it.
	w.rotateKeys(keys.Ring{})
	planner.refresh(renewal).send(t).refused(badGrant, token.ErrUnknown)
}

func TestATokenTooLongForAHeaderIsStored(t *testing.T) {
	w := newWorld(t)
	w.makeOrdersOpaque()
	planner := w.pod("agents/planner")
	user := w.userToken(w.issuer()).set(object{"groups": []string{strings.Repeat("g", 6000)}}).sign()
	got := planner.exchange(user, typeJWT, "resource", orders).send(t)
	if len(got.token()) != storedLength || len(got.renewal()) == storedLength {
		t.Errorf("the access token has %d characters, and the refresh token %d", len(got.token()), len(got.renewal()))
	}
	w.introspect(t, got.token()).active()
	planner.refresh(got.renewal()).send(t).ok()
}

func TestAccessTokensSuitEarlierNodeAgentsForAnHourAfterAnUpgrade(t *testing.T) {
	w := newWorld(t, func(w *world) { w.options.RecordShare = 1 })
	w.makeOrdersOpaque()
	w.upgrade()
	checkout := w.pod("shop/checkout")
	isStored := func() bool {
		raw := checkout.self("resource", orders).send(t).token()
		w.introspect(t, raw).active()
		return len(raw) == storedLength
	}
	w.advance(50 * time.Minute)
	if !isStored() || isStored() {
		t.Error("a token must be stored while the quota has room, and sealed when it has none")
	}
	if err := w.config.Store.Put(t.Context(), "shop", "needed", []byte("{}"), w.now().Add(time.Minute)); err != nil {
		t.Errorf("tokens that could be sealed left the namespace no room for what must be stored: %v", err)
	}
	w.advance(11 * time.Minute)
	if isStored() {
		t.Error("tokens are still stored")
	}
}
