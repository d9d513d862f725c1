package agent_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
)

func TestKeyOutlastsAVolumeThatCannotBeServedAtStart(t *testing.T) {
	r := newRig(t)
	r.token(own)
	key := thumbprint(t, r.client)
	r.stop()
	r.client.Close()

	// Like a full disk, this keeps the new socket from being made.
	obstacle := filepath.Join(filepath.Dir(r.socket), ".new")
	check(t, os.MkdirAll(filepath.Join(obstacle, "full"), 0o700))
	r.start()
	eventually(t, "the first upkeep is over", func() bool {
		return r.record("one") == "" || strings.Contains(r.log.String(), "cannot keep the volumes in repair")
	})
	if !strings.Contains(r.record("one"), key) {
		t.Fatal("the key of a running pod was destroyed")
	}

	check(t, os.RemoveAll(obstacle))
	eventually(t, "the socket is mended", func() bool {
		_, err := r.client.Token(t.Context(), workload.TokenRequest{})
		return err == nil
	})
	if got := thumbprint(t, r.client); got != key {
		t.Errorf("the key was %s and is %s", key, got)
	}
}

func TestKeyEndsWithAVolumeThatCouldNotBeServedAtStart(t *testing.T) {
	r := newRig(t)
	r.token(own)
	r.stop()
	check(t, os.MkdirAll(filepath.Join(filepath.Dir(r.socket), ".new", "full"), 0o700))
	r.start()
	if check(t, r.agent.Unpublish(r.socket)); r.record("one") != "" {
		t.Error("the record outlived its volume")
	}
}
