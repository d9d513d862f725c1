package dev_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
)

func TestStateOfVersion1IsRead(t *testing.T) {
	t.Parallel()
	config := dev.Config{Dir: t.TempDir()}
	path := filepath.Join(config.Dir, "state.json")
	if err := os.WriteFile(path, must(os.ReadFile("testdata/state-v1.json"))(t), 0o600); err != nil {
		t.Fatal(err)
	}
	env := devtest.StartWith(t, config, client, orders, pod)
	if subject := claimsOf(t, env, "shop/web").Subject; !strings.HasSuffix(subject, "/c3d9e2a4-6f10-4b7e-8c21-7a4e5b6d9f02") {
		t.Errorf("the pod has become %s", subject)
	}
	now := string(must(os.ReadFile(path))(t))
	for _, kept := range []string{`"5b0c7f1e-2a41-4d0b-9a55-0d7c1f3e8a01"`, `"2026-01-05T10:00:00Z"`, `"server gone": 40123`} {
		if !strings.Contains(now, kept) {
			t.Errorf("%s is lost from %s", kept, now)
		}
	}
}
