package server_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

type auditLine struct {
	Error                            string
	Msg, JTI, Sub, Namespace, Target string
	Parent                           string `json:"parent_jti"`
	Client                           string `json:"client_id"`
	Claimed                          string `json:"claimed_client_id"`
	Actors, Grants, Aud              []string
}

func (w *world) lastAudit(t *testing.T, event string) (last auditLine) {
	t.Helper()
	for text := range strings.Lines(w.log.String()) {
		var line auditLine
		if check(t, json.Unmarshal([]byte(text), &line)); line.Msg == event {
			last = line
		}
	}
	return last
}

func TestEachAuditEventNamesTheChain(t *testing.T) {
	w := newWorld(t)
	planner, api := w.pod("agents/planner"), w.pod("shop/orders")
	parent := planner.forAlice().send(t)
	child := api.exchange(parent.token(), typeAccess, "resource", payments).send(t)
	parentID, childID := fmt.Sprint(parent.claims()["jti"]), fmt.Sprint(child.claims()["jti"])
	expect := func(event, jti string, actors ...string) auditLine {
		t.Helper()
		got := w.lastAudit(t, event)
		if got.JTI != jti || got.Parent != parentID || got.Sub != parent.claims()["sub"] || !slices.Equal(got.Actors, actors) {
			t.Errorf("%s: got %+v, want %q of %s by %v", event, got, jti, parentID, actors)
		}
		return got
	}
	issued := expect("issued", childID, api.subject, planner.subject)
	api.exchange(parent.token(), typeAccess, "resource", "https://unknown.test").send(t)
	expect("refused", "", planner.subject)
	api.request("/revoke", "token", child.token()).send(t).ok()
	expect("revoked", childID, api.subject, planner.subject)

	planner.request("/revoke", "token", parent.renewal()).send(t).ok()
	if got := w.lastAudit(t, "revoked"); !slices.Contains(issued.Grants, got.JTI) {
		t.Errorf("%+v does not lead to %+v", got, issued)
	}
	w.declare("InstanceRevocation", "agents/stop", "{podName: planner-1}")
	if got := w.lastAudit(t, "revoked"); got.Namespace != "agents" || got.Target != "pod agents/planner-1" {
		t.Errorf("got %+v", got)
	}
}

// counted returns a series of the process's metrics, or 0 if there is none yet.
func counted(t *testing.T, series string) int {
	t.Helper()
	page := httptest.NewRecorder()
	telemetry.Handler("test", prometheus.NewRegistry()).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	found := regexp.MustCompile(regexp.QuoteMeta(series) + ` (\d+)`).FindStringSubmatch(page.Body.String())
	if found == nil {
		return 0
	}
	n, err := strconv.Atoi(found[1])
	check(t, err)
	return n
}

func TestOversizedHeadersAreAuditedAndCounted(t *testing.T) {
	const series = `lanyard_requests_total{endpoint="other",outcome="invalid_request",role="server"}`
	w, answer := newWorld(t), httptest.NewRecorder()
	before, request := counted(t, series), httptest.NewRequest(http.MethodPost, "/token", nil)
	request.Header.Set("X", strings.Repeat("x", httpx.MaxHeaders))
	httpx.NewServer(w.handler.Load(), w.config.Log).Handler.ServeHTTP(answer, request)
	line := w.lastAudit(t, "refused")
	if answer.Code != http.StatusRequestHeaderFieldsTooLarge || !strings.Contains(line.Error, httpx.ErrHeadersTooLarge.Error()) || counted(t, series) <= before {
		t.Errorf("answered %d, logged %+v, and counted %d", answer.Code, line, counted(t, series)-before)
	}
}

func TestStoreFailuresAreCountedByCause(t *testing.T) {
	count := func(cause string) int { return counted(t, `lanyard_store_failures_total{cause="`+cause+`"}`) }
	rises := func(cause string, act func()) {
		before := count(cause)
		if act(); count(cause) <= before {
			t.Errorf("%s was not counted", cause)
		}
	}
	w := newWorld(t, func(w *world) { w.options.ReplayShare = 2 })
	ask := func() *request { return w.pod("shop/checkout").self("resource", orders) }
	first := ask()
	first.send(t).ok()
	rises("replay", func() { first.send(t).refused(badClient, store.ErrReplay) })
	rises("full", func() { ask().send(t).refusedWith(429, "temporarily_unavailable", store.ErrFull) })
	check(t, w.config.Store.Close())
	w.stop = func() {}
	rises("error", func() { ask().send(t).refused("temporarily_unavailable", store.ErrClosed) })
}
