package agent_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

func (r *rig) locate(url string) (*workload.Location, error) {
	return r.client.Locate(r.t.Context(), workload.LocateRequest{URL: url})
}

func (r *rig) awaitLocation(url string) *workload.Location {
	r.t.Helper()
	return patiently(r.t, func() (*workload.Location, error) { return r.locate(url) })
}

func TestLocateWhileTheIssuerIsAway(t *testing.T) {
	r := newRig(t, shortHold)
	const plain, secure, other = "http://plain.example", "https://secure.example", "http://other.example"
	r.edit(func(s *script) { s.routes = nil })
	if got := r.awaitLocation(other); *got != (workload.Location{}) {
		t.Errorf("got %+v", got)
	}
	r.edit(func(s *script) { s.routes = []issuerapi.Route{{Path: "/", Resource: orders}} })
	r.awaitLocation(plain)
	r.awaitLocation(secure)

	r.edit(func(s *script) { s.issuerErr = oauth.Errorf(oauth.TemporarilyUnavailable, "away") })
	var err error
	eventually(t, "an absence is no longer vouched for", func() bool {
		_, err = r.locate(other)
		return err != nil
	})
	wantRefusal(t, err, http.StatusServiceUnavailable, oauth.TemporarilyUnavailable)
	for url, origin := range map[string]string{plain: plain, "http://secure.example:80/a": secure, "http://secure.example:443": secure} {
		if got := must(r.locate(url))(t); got.Resource != orders || got.Origin != origin {
			t.Errorf("%s: got %+v", url, got)
		}
	}
}

func TestTheChoiceOfAClientFollowsTheIssuerAndOutlastsIt(t *testing.T) {
	r := newRig(t, shortHold)
	booking := checkoutClient()
	booking.Name = "booking"
	booking.Server.Issuer = "https://as.partner.example"
	for _, step := range []struct{ with, without string }{{with: "booking", without: "checkout"}, {with: "checkout", without: "booking"}} {
		r.edit(func(s *script) {
			s.clients = []issuerapi.Client{checkoutClient(), booking}
			s.routeless = []string{step.without}
		})
		eventually(t, "the pod calls as "+step.with, func() bool {
			found, err := r.locate(orders)
			return err == nil && found.Client == step.with && len(must(r.client.Identity(t.Context()))(t).Clients) == 2
		})
	}

	r.edit(func(s *script) { s.issuerErr = errDown })
	// By the end, the other server's lack of a resource is no longer the issuer's recent word.
	for end := time.Now().Add(3 * time.Second); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		if found := must(r.locate(orders))(t); found.Client != "checkout" {
			t.Fatalf("got %+v", found)
		}
	}
}

func TestARefusedLookupIsNoAbsence(t *testing.T) {
	r := newRig(t)
	r.awaitLocation(orders)
	r.edit(func(s *script) { s.issuerErr = oauth.Errorf(oauth.InvalidTarget, "not for you") })
	for range 2 {
		_, err := r.locate("https://other.example")
		wantRefusal(t, err, http.StatusBadRequest, oauth.InvalidTarget, "not for you")
	}
}
