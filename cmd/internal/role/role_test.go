package role

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestAStoppingRoleAcceptsForThreeSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, signal := context.WithTimeout(t.Context(), time.Minute)
		defer signal()
		serving, stop := Linger(ctx, EndpointLag)
		defer stop()
		began := time.Now()
		if <-serving.Done(); time.Since(began) != time.Minute+3*time.Second {
			t.Errorf("it served for %s", time.Since(began))
		}
	})
}
