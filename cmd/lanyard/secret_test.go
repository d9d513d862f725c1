package main

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
)

func TestSecretIsNewAndMatchesItsHash(t *testing.T) {
	seen := map[string]bool{}
	for range 2 {
		var out strings.Builder
		command := newRootCommand()
		command.SetArgs([]string{"secret"})
		command.SetOut(&out)
		if err := command.ExecuteContext(t.Context()); err != nil {
			t.Fatal(err)
		}
		var secret, hash string
		if _, err := fmt.Sscanf(out.String(), "secret: %s\nsecretHash: %s\n", &secret, &hash); err != nil {
			t.Fatal(err)
		}
		if len(secret) != 43 || seen[secret] || hash != fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(secret))) {
			t.Errorf("got %s", &out)
		}
		seen[secret] = true
	}
}
