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
		c.put("api", []issuerapi.Route{{Path: "/", Resource: "orders"}}, nil)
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

func TestOnePodsAnswerConfirmsAnothersRoutes(t *testing.T) {
	for name, c := range map[string]struct {
		held, heard string
		due         bool
	}{"the same version": {"1", "1", false}, "another version": {"1", "2", true}, "no version": {"", "", true}} {
		synctest.Test(t, func(t *testing.T) {
			var node editions
			var idle routeCache
			idle.put("api", []issuerapi.Route{{Path: "/orders", Resource: "orders"}}, node.confirm(c.held, time.Now()))
			longAgo := time.Now()
			time.Sleep(time.Hour)
			node.confirm(c.heard, time.Now())
			node.confirm(c.heard, longAgo) // A slow answer takes nothing back.
			for _, path := range []string{"/orders", "/undeclared"} {
				if _, due, _ := idle.find("api", path); due != c.due {
					t.Errorf("%s: %s is due: %t", name, path, due)
				}
			}
			time.Sleep(routesFresh + 1)
			if _, due, ahead := idle.find("api", "/orders"); !due || ahead {
				t.Errorf("%s: the routes outlast the last confirmation", name)
			}
		})
	}
}
