package attestation_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
)

// A challenge that version 1 made passes from 60 s before its time to 5 min after, and nothing else does.
func FuzzCheckChallenge(f *testing.F) {
	const made = "AQAAAAD0hlcAcmFuZG9tIRfpgXmcCtVe4oCc-BCzqUdFgf0T"
	at, secret := time.Date(2100, 1, 1, 0, 0, 0, 0, time.UTC), func(time.Time) ([]byte, error) { return []byte("secret"), nil }
	for _, age := range []int32{-61, -60, 0, 299, 300} {
		f.Add(made, age)
	}
	for _, other := range []string{"", "!", made[:44], made + "AAAA", "B" + made[1:], made[:15] + "A" + made[16:], made[:44] + "AAAA"} {
		f.Add(other, int32(0))
	}
	f.Fuzz(func(t *testing.T, challenge string, age int32) {
		err := attestation.CheckChallenge(secret, challenge, at.Add(time.Duration(age)*time.Second))
		same := strings.NewReplacer("\r", "", "\n", "").Replace(challenge) == made // Base64 skips line breaks.
		if (err == nil) != (same && age >= -60 && age < 300) {
			t.Errorf("%q after %d s: %v", challenge, age, err)
		}
		if same && errors.Is(err, attestation.ErrChallengeExpired) != (age >= 300) {
			t.Errorf("after %d s: %v", age, err)
		}
	})
}
