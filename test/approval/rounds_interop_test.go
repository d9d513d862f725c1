//go:build interop

package approval

import (
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/test/interop/node"
)

func TestTheSDKFinishesAnApprovedCallThatAsksForInput(t *testing.T) {
	w := start(t, ada, workload.ModeEnforce)
	app := w.throughProxies(t, planner, "ada")
	target := must(url.Parse(app.base))(t)
	front := httptest.NewServer(&httputil.ReverseProxy{Transport: app.client.Transport, Rewrite: func(p *httputil.ProxyRequest) { p.SetURL(target) }})
	t.Cleanup(front.Close)

	agent := node.Start(t, node.Script{File: "approval-rounds.mjs", Input: map[string]string{
		"server": front.URL + "/asking", "token": w.idToken(t, "ada"),
	}})
	w.press(t, node.Next[string](agent), "Approve")
	page := node.Next[string](agent)
	says(t, w.browser.Get(t, page).Text, `"order": 1042`, `"reason": "answer 1"`, "requestState")
	w.press(t, page, "Approve")
	says(t, node.Next[string](agent), "cancelled", "answer 1")
	if n := w.served.Load(); n != 1 {
		t.Errorf("the tool acted %d times", n)
	}
}
