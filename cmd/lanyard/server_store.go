package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
)

// valkeyRetry is how often a server tries a Valkey that it cannot use yet.
const valkeyRetry = time.Second

var errValkeyMoved = errors.New("the URL in the Secret is not the one that this pod was made for; the operator will replace the pod")

// replayTotal gives the embedded store's marks a third of the runtime's memory limit, since callers are shed at two thirds.
func replayTotal(memory int64) int { return int(min(memory/3/store.MarkSize, math.MaxInt32)) }

// openStore waits for Valkey and its Secret rather than exit, since the kubelet would wait minutes to start it again.
// ctx ends when the process is told to stop. If it is still waiting then, it returns no store and no error.
func (f *serverFlags) openStore(ctx context.Context, log *slog.Logger, waiting func(error)) (store.Store, error) {
	if f.valkeySecret == "" {
		state, err := store.OpenEmbedded(f.dataDir, f.store)
		if err != nil {
			return nil, err
		}
		return yielding{Store: state, stopping: ctx.Err}, nil
	}
	for last := ""; ; {
		state, err := f.openValkey(ctx)
		if err == nil {
			return state, nil
		}
		if err.Error() != last {
			last = err.Error()
			waiting(fmt.Errorf("waiting for Valkey: %w", err))
			log.ErrorContext(ctx, "waiting for Valkey", "error", err)
		}
		select {
		case <-ctx.Done():
			return nil, nil
		case <-time.After(valkeyRetry):
		}
	}
}

func (f *serverFlags) openValkey(ctx context.Context) (store.Store, error) {
	url, err := os.ReadFile(filepath.Join(f.secretsDir, f.valkeySecret, names.ValkeyURLKey))
	if err != nil {
		return nil, err
	}
	id, err := valkey.ID(string(url))
	if err != nil {
		return nil, err
	}
	// The other replicas may still use the old one, and two stores would each accept a proof once.
	if f.valkeyID != "" && id != f.valkeyID {
		return nil, errValkeyMoved
	}
	return valkey.Open(ctx, valkey.Config{URL: string(url), CABundle: f.valkeyCA, Name: f.name}, f.store)
}

// yielding takes no mark once the process is told to stop. A deleted pod's successor starts at once with an empty
// store, and refuses only what is dated before its own start.
type yielding struct {
	store.Store
	stopping func() error
}

func (s yielding) Use(ctx context.Context, share string, marks ...store.Mark) error {
	if s.stopping() != nil {
		return fmt.Errorf("the server is stopping: %w", store.ErrClosed)
	}
	return s.Store.Use(ctx, share, marks...)
}
