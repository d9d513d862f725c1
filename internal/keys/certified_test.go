package keys_test

import (
	"crypto"
	"crypto/x509"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/pki/pkitest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// follower is an operator that follows an authority, and stores its ring between steps.
type follower struct {
	*testing.T
	authority *pkitest.Authority
	ring      keys.Ring
	now       time.Time
}

var attesting = keys.Policy{Algorithm: jwt.ES256, Period: 24 * time.Hour, Retain: 10 * time.Minute}

func newFollower(t *testing.T) *follower {
	return &follower{T: t, authority: pkitest.New(t), now: time.Now().Truncate(time.Second)}
}

func (f *follower) check(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *follower) issue(key crypto.Signer, life time.Duration) *jwt.Signer {
	issued, err := pki.ParseIssued(f.authority.Issue(f, &x509.Certificate{NotBefore: f.now, NotAfter: f.now.Add(life)}, key))
	f.check(err)
	signer, err := jwt.NewSigner(key, jwt.ES256)
	f.check(err)
	signer, err = signer.Certified(issued.Chain)
	f.check(err)
	return signer
}

func (f *follower) keep(ring keys.Ring, changed bool, _ time.Time, err error) bool {
	if f.check(err); changed {
		data, err := ring.Marshal()
		f.check(err)
		f.ring, err = keys.Parse(data)
		f.check(err)
	}
	return changed
}

func (f *follower) follow(issued *jwt.Signer) bool {
	return f.keep(f.ring.Follow(issued, attesting, f.now))
}

func (f *follower) signer() *jwt.Signer {
	f.Helper()
	signer, ok := f.ring.Signer(f.ring.Public(), f.now)
	if !ok {
		f.Fatal("no key signs")
	}
	return signer
}

func TestNoRenewalFailsAVerifierThatCachesForAMinute(t *testing.T) {
	const tick = 10 * time.Second
	f, random := newFollower(t), rand.New(rand.NewPCG(4, 3))
	issued, certified := f.issue(pkitest.NewKey(t), 36*time.Hour), true
	var published []jwt.KeySet
	var signed []string
	for step := range 3000 {
		switch n := random.IntN(200); {
		case step == 0:
		case n < 8:
			issued = f.issue(pkitest.NewKey(t), 36*time.Hour)
		case n == 8:
			issued, certified = f.issue(pkitest.NewKey(t), 36*time.Hour), !certified
		}
		if certified {
			if f.follow(issued); f.follow(issued) {
				t.Fatalf("step %d: a settled ring changes", step)
			}
		} else {
			f.keep(f.ring.Rotate(attesting, f.now))
		}
		published, signed = append(published, f.ring.Public()), append(signed, f.signer().Key().ID)
		for _, cached := range published[max(0, step-int(time.Minute/tick)):] {
			for _, id := range signed[max(0, step-int(attesting.Retain/tick)):] {
				if !cached.Has(id) {
					t.Fatalf("step %d: a cached key set lacks the key of something that has not expired", step)
				}
			}
		}
		f.now = f.now.Add(tick)
	}
	if used, held := len(slices.Compact(signed)), len(f.ring.Public()); used < 30 || held > 10 {
		t.Errorf("%d keys have signed, and %d are held", used, held)
	}
}

func TestFollowInventsNoKey(t *testing.T) {
	f := newFollower(t)
	if f.follow(nil) {
		t.Fatal("a key was made")
	}
	first := f.issue(pkitest.NewKey(t), 36*time.Hour)
	f.follow(first)
	if f.now = f.now.Add(3 * attesting.Period); f.follow(nil) || f.signer().Key().ID != first.Key().ID {
		t.Error("the certified key gave way to one that is not")
	}
}

func TestARenewalThatKeepsTheKeyChangesOnlyTheChain(t *testing.T) {
	f, key := newFollower(t), pkitest.NewKey(t)
	f.follow(f.issue(key, time.Hour))
	renewed := f.issue(key, 2*time.Hour)
	if f.follow(renewed); len(f.ring.Public()) != 1 || !f.signer().Chain()[0].Equal(renewed.Chain()[0]) {
		t.Error("the renewed chain is not the only one")
	}
}

func TestALateRenewalSignsOnceTheOldChainEnds(t *testing.T) {
	f := newFollower(t)
	f.follow(f.issue(pkitest.NewKey(t), time.Hour))
	f.now = f.now.Add(time.Hour)
	renewed := f.issue(pkitest.NewKey(t), time.Hour)
	if f.follow(renewed); f.signer().Key().ID != renewed.Key().ID {
		t.Error("the key of an expired certificate goes on signing")
	}
}

func TestARingWithAChainHasTheSecondVersion(t *testing.T) {
	f := newFollower(t)
	data, err := os.ReadFile("testdata/format2.json")
	f.check(err)
	f.ring, err = keys.Parse(data)
	f.check(err)
	raw, err := f.signer().Sign("JWT", struct{}{})
	f.check(err)
	token, err := jwt.Parse(raw)
	f.check(err)
	hints, err := token.KeyHints()
	f.check(err)
	data, err = f.ring.Marshal()
	if f.check(err); len(hints.Chain) != 2 || !strings.HasPrefix(string(data), `{"version":2,`) {
		t.Errorf("x5c has %d certificates, and the ring is stored as %.12s", len(hints.Chain), data)
	}
}
