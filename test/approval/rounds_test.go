package approval

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
)

// serveAskingTool is an MCP server whose tool asks for a reason, with a new requestState each time. It acts once it has
// one, and its result is the request's params.
func (w *world) serveAskingTool(rw http.ResponseWriter, r *http.Request) {
	var request struct {
		ID, Params json.RawMessage
		Method     string
	}
	if err := json.NewDecoder(r.Body).Decode(&request); err != nil {
		http.Error(rw, err.Error(), http.StatusBadRequest)
		return
	}
	var result string
	switch {
	case request.Method == "server/discover":
		result = `"resultType":"complete","supportedVersions":["2026-07-28"],"capabilities":{"tools":{}}`
	case strings.Contains(string(request.Params), `"inputResponses"`):
		w.served.Add(1)
		result = fmt.Sprintf(`"resultType":"complete","content":[{"type":"text","text":%q}]`, "cancelled "+string(request.Params))
	default:
		result = fmt.Sprintf(`"resultType":"input_required","requestState":%q,"inputRequests":{"why":{"method":"elicitation/create",
			"params":{"mode":"form","message":"Why?","requestedSchema":{"type":"object","properties":{"reason":{"type":"string"}}}}}}`, rand.Text())
	}
	rw.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(rw, `{"jsonrpc":"2.0","id":%s,"result":{%s}}`, request.ID, result)
}

func TestACallThatIsStartedOverGoesOnFromItsLaterRound(t *testing.T) {
	w := start(t, ada, workload.ModeEnforce)
	app := w.throughProxies(t, planner, "ada")
	round := func(t *testing.T, order int, answers string, header ...string) answer {
		t.Helper()
		body := fmt.Sprintf(`{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"name":"cancel_order"%s,`+
			`"arguments":{"order":%d},"_meta":{"progressToken":%[1]d,"account":"mine"}}}`, w.lastID.Add(1), answers, order)
		return app.sendToolTo(t, "/asking", body, append(header, "Accept", "application/json, text/event-stream", "Mcp-Method", "tools/call")...)
	}
	const answers = `,"inputResponses":{"why":"late"},"requestState":"quote-7"`
	// isFirstRound denies a call, which must await approval with no answers.
	isFirstRound := func(t *testing.T, a answer) {
		t.Helper()
		shown := w.browser.Get(t, a.pending(t))
		if strings.Contains(shown.Text, "quote-7") {
			t.Errorf("the call has the answers of another: %s", shown.Text)
		}
		says(t, shown.Text, "cancel_order")
		w.browser.Send(t, shown.Button("Deny"))
	}

	t.Run("it passes once, as the person saw it", func(t *testing.T) {
		w.press(t, round(t, 1, "").pending(t), "Approve")
		says(t, round(t, 1, "").body, "input_required")
		second := round(t, 1, answers)
		page := second.pending(t)
		if again := round(t, 1, "").pending(t); again != page {
			t.Fatalf("starting over asked for %s, and the later round for %s", again, page)
		}
		says(t, second.Description, "send the same call again")
		says(t, w.browser.Get(t, page).Text, `"order": 1`, `"why": "late"`, "quote-7")
		w.press(t, page, "Approve")

		isFirstRound(t, round(t, 2, ""))
		isFirstRound(t, round(t, 1, "", "Mcp-Param-Region", "south"))
		isFirstRound(t, round(t, 1, "", "Lanyard-Agent", "researcher"))
		if forBob := round(t, 1, "", "Lanyard-Subject-Token", w.idToken(t, "bob")); !strings.HasSuffix(forBob.Description, "the same call again") {
			t.Errorf("the call for another person is not at its first round: %s", forBob.body)
		}
		if n := w.served.Load(); n != 0 {
			t.Fatalf("the tool has acted %d times", n)
		}

		last := round(t, 1, "")
		id := w.lastID.Load()
		says(t, last.body, fmt.Sprintf(`"id":%d,`, id), fmt.Sprintf(`progressToken\":%d,`, id), "cancelled", "late", "quote-7")
		isFirstRound(t, round(t, 1, ""))
	})
	t.Run("of many tries at once, one passes", func(t *testing.T) {
		w.press(t, round(t, 3, answers).pending(t), "Approve")
		before := w.served.Load()
		var tries sync.WaitGroup
		for range 8 {
			tries.Go(func() { round(t, 3, "") })
		}
		tries.Wait()
		if passed := w.served.Load() - before; passed != 1 {
			t.Errorf("the tool acted %d times", passed)
		}
	})
	t.Run("a denial is told, and ends the call", func(t *testing.T) {
		w.press(t, round(t, 4, answers).pending(t), "Deny")
		round(t, 4, "").mustFail(t, http.StatusOK, "access_denied", "the person has denied it")
		isFirstRound(t, round(t, 4, ""))
	})
}
