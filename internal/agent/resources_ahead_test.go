package agent

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
)

func TestOnlyACallerThatWasIdleWaitsForRoutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c routeCache
		c.put("api", []issuerapi.Route{{Path: "/", Resource: "orders"}})
		for _, step := range []struct {
			after      time.Duration
			due, ahead bool
		}{{routesAhead, false, false}, {time.Second, true, true}, {0, false, false}, {routesFresh + 1, true, false}} {
			time.Sleep(step.after)
			if route, due, ahead := c.find("api", "/"); route.Resource != "orders" || due != step.due || ahead != step.ahead {
				t.Errorf("%+v: got %+v, %t, %t", step, route, due, ahead)
			}
		}
	})
}
