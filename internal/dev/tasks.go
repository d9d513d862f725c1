package dev

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
)

// tasks are goroutines that stop together.
type tasks struct {
	ctx    context.Context
	cancel context.CancelFunc
	group  sync.WaitGroup
	failed chan<- error
}

func (e *Env) newTasks() *tasks {
	t := &tasks{failed: e.failed}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

func (t *tasks) run(task func(context.Context) error) {
	t.group.Go(func() {
		if err := task(t.ctx); err != nil && t.ctx.Err() == nil {
			select {
			case t.failed <- err:
			default: // The first is enough.
			}
		}
	})
}

func (t *tasks) serve(listener net.Listener, config *tls.Config, log *slog.Logger, handler http.Handler) {
	web := httpx.NewServer(handler, log)
	web.TLSConfig = config
	t.run(func(ctx context.Context) error { return httpx.Serve(ctx, web, listener) })
}

func (t *tasks) stop() {
	t.cancel()
	t.group.Wait()
}
