package watch

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"
)

const (
	maxCalls    = 64
	callTimeout = 5 * time.Second
)

// gate stands before the calls to the API server that a request can cause: it joins equal ones and bounds the rest.
type gate[T any] struct {
	joined singleflight.Group
	slots  *semaphore.Weighted
}

func newGate[T any]() *gate[T] { return &gate[T]{slots: semaphore.NewWeighted(maxCalls)} }

func (g *gate[T]) do(ctx context.Context, key string, call func(context.Context) (T, error)) (T, error) {
	results := g.joined.DoChan(key, func() (any, error) {
		// Others may have joined, so the first caller's leaving does not end the call.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
		defer cancel()
		if err := g.slots.Acquire(ctx, 1); err != nil {
			return nil, err
		}
		defer g.slots.Release(1)
		return call(ctx)
	})
	select {
	case result := <-results:
		value, _ := result.Val.(T)
		return value, result.Err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}
