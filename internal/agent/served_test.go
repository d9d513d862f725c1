package agent

import (
	"log/slog"
	"os"
	"testing"
)

func TestUpkeepFreesTheExpiredProofsOfAnIdlePod(t *testing.T) {
	a := &Agent{store: store{dir: t.TempDir()}, proofs: newReplayBudget(), log: slog.New(slog.DiscardHandler)}
	p := newPod(a, "idle")
	a.pods, p.sockets = map[string]*pod{p.uid: p}, []string{"api.sock"}
	defer p.retire()
	journal := a.store.journal(p.uid)
	if err := os.WriteFile(journal, append([]byte("lanyard replay journal 1\n"), make([]byte, 1<<20)...), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := p.verifier(); err != nil {
		t.Fatal(err)
	}
	a.upkeep()
	if data, err := os.ReadFile(journal); err != nil || len(data) > 100 {
		t.Errorf("the journal has %d bytes: %v", len(data), err)
	}
}
