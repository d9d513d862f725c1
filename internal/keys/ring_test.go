package keys_test

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

var (
	start  = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	hourly = keys.Policy{Algorithm: jwt.ES256, Period: time.Hour, Retain: 2 * time.Minute}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// rotate does as the operator does, through the stored form.
func rotate(t *testing.T, r keys.Ring, p keys.Policy, now time.Time) (keys.Ring, time.Time) {
	t.Helper()
	next, changed, due, err := r.Rotate(p, now)
	if err != nil || !due.After(now) {
		t.Fatalf("at %s it is due at %s: %v", now, due, err)
	}
	if changed {
		r = must(keys.Parse(must(next.Marshal())))
	}
	if _, again, _, _ := r.Rotate(p, now); again {
		t.Fatalf("at %s it does not settle", now)
	}
	return r, due
}

func signerAt(r keys.Ring, now time.Time) jwt.Key {
	signer, _ := r.Signer(r.Public(), now)
	return signer.Key()
}

func TestWhateverIsSignedVerifiesUntilItExpires(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		between := func(from, to time.Duration) time.Duration { return from + time.Duration(random.Int64N(int64(to-from))) }
		now, policy := start, hourly
		ring, due := rotate(t, keys.Ring{}, policy, now)
		first, edited, outageEnds := signerAt(ring, now).ID, false, now
		published, needed := map[string]time.Time{}, map[string]time.Time{} // by key: since and until when
		for step := range 1500 {
			if random.IntN(200) == 0 {
				outageEnds = now.Add(between(0, 5*time.Hour))
			}
			if random.IntN(40) == 0 {
				retain := between(10*time.Second, time.Hour).Round(time.Second)
				if edited { // The operator cannot know of a lifetime that came and went unseen.
					retain = max(retain, policy.Retain)
				}
				algorithm := []jwt.Algorithm{jwt.ES256, jwt.EdDSA}[random.IntN(2)]
				policy, edited = keys.Policy{Algorithm: algorithm, Period: between(time.Hour, 3*time.Hour), Retain: retain}, true
			}
			if !now.Before(outageEnds) && (edited || !now.Before(due)) {
				ring, due = rotate(t, ring, policy, now)
				edited = false
			}
			for _, key := range ring.Public() {
				if published[key.ID].IsZero() {
					published[key.ID] = now
				}
			}
			for id, until := range needed {
				if now.Before(until) && !ring.Public().Has(id) {
					t.Fatalf("seed %d, step %d: a key is gone %s too soon", seed, step, until.Sub(now))
				}
			}
			clock := now.Add(between(-jwt.Skew/2, jwt.Skew/2))
			id := signerAt(ring, clock).ID
			if lead := now.Sub(published[id]); id != first && lead < keys.MinLead-jwt.Skew {
				t.Fatalf("seed %d, step %d: a key signs %s after it was published", seed, step, lead)
			}
			if until := clock.Add(policy.Retain + jwt.Skew); until.After(needed[id]) {
				needed[id] = until
			}
			if len(ring.Public()) > 8 {
				t.Fatalf("seed %d, step %d: %d keys", seed, step, len(ring.Public()))
			}
			now = now.Add(between(0, 3*time.Minute))
		}
		if len(needed) < 10 {
			t.Errorf("seed %d: only %d keys signed", seed, len(needed))
		}
	}
}

func TestALifetimeRaisedDuringAnOutageKeepsTheRetiredKey(t *testing.T) {
	ring, _ := rotate(t, keys.Ring{}, hourly, start)
	old, longer := signerAt(ring, start), hourly
	longer.Retain = time.Hour
	ring, due := rotate(t, ring, longer, start.Add(70*time.Minute))
	if !ring.Public().Has(old.ID) || !due.Equal(start.Add(122*time.Minute)) {
		t.Fatalf("%d keys, due at %s", len(ring.Public()), due)
	}
	if ring, _ = rotate(t, ring, longer, due); ring.Public().Has(old.ID) {
		t.Error("the key outlives all that it signed")
	}
}

func TestANewAlgorithmSignsAfterTheLead(t *testing.T) {
	ring, _ := rotate(t, keys.Ring{}, hourly, start)
	other := hourly
	other.Algorithm = jwt.EdDSA
	ring, due := rotate(t, ring, other, start)
	if !due.Equal(start.Add(keys.MinLead)) || signerAt(ring, due.Add(-1)).Algorithm != jwt.ES256 || signerAt(ring, due).Algorithm != jwt.EdDSA {
		t.Errorf("due at %s with %+v", due, ring.Public())
	}
	other.Algorithm = "HS256"
	if _, _, _, err := ring.Rotate(other, start); !errors.Is(err, jwt.ErrAlgorithm) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyAPublishedKeySigns(t *testing.T) {
	ring, _ := rotate(t, keys.Ring{}, hourly, start)
	if signer, ok := ring.Signer(ring.Public()[1:], start); !ok || signer.Key().ID != ring.Public()[1].ID {
		t.Errorf("with the current key withdrawn, got %v", signer)
	}
	if signer, ok := ring.Signer(nil, start); ok {
		t.Errorf("with none published, got %v", signer)
	}
	if strings.Contains(must(ring.JWKS()), `"d"`) {
		t.Error("a private key is published")
	}
}

func TestFormat1(t *testing.T) {
	data := must(os.ReadFile("testdata/format1.json"))
	ring := must(keys.Parse(data))
	var want, got any
	if err := errors.Join(json.Unmarshal(data, &want), json.Unmarshal(must(ring.Marshal()), &got)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("it is written back differently: %v", err)
	}
	if signerAt(ring, start).ID != ring.Public()[0].ID || signerAt(ring, start.AddDate(0, 0, 1)).ID != ring.Public()[1].ID {
		t.Error("the keys do not sign in turn")
	}
	for _, edit := range [][2]string{{`"version": 1`, `"version": 3`}, {`"keys"`, `"other"`}, {`"d"`, `"other"`}, {`"EdDSA"`, `"ES256"`}, {"{", ""}} {
		if _, err := keys.Parse([]byte(strings.Replace(string(data), edit[0], edit[1], 1))); !errors.Is(err, keys.ErrFormat) {
			t.Errorf("%v: %v", edit, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(must(os.ReadFile("testdata/format1.json")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if ring, err := keys.Parse(data); err == nil && !slices.ContainsFunc(ring.Public(), func(k jwt.Key) bool { return k.ID == signerAt(ring, start).ID }) {
			t.Error("the signing key is not published")
		} else if err != nil && !errors.Is(err, keys.ErrFormat) {
			t.Errorf("got %v", err)
		}
	})
}
