package main

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
)

// valkeyRetry is how often a server tries a Valkey that it cannot use yet.
const valkeyRetry = time.Second

// openStore waits for Valkey and its Secret rather than exit, since the kubelet would wait minutes to start it again.
func (f *serverFlags) openStore(ctx context.Context, log *slog.Logger) (store.Store, error) {
	if f.valkeySecret == "" {
		return store.OpenEmbedded(f.dataDir, f.store)
	}
	for last := ""; ; {
		url, err := os.ReadFile(filepath.Join(f.secretsDir, f.valkeySecret, names.ValkeyURLKey))
		if err == nil {
			var state store.Store
			if state, err = valkey.Open(ctx, valkey.Config{URL: string(url), CABundle: f.valkeyCA, Name: f.name}, f.store); err == nil {
				return state, nil
			}
		}
		if err.Error() != last {
			last = err.Error()
			log.ErrorContext(ctx, "waiting for Valkey", "error", err)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(valkeyRetry):
		}
	}
}
