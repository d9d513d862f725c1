package kubestore

import (
	"fmt"
	"math"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/store"
)

func TestPeopleLeaveRoomForANamespacesRevocations(t *testing.T) {
	u := newUsage()
	fill := func(share string) (count int) {
		e := recordEntry(share, store.Record{Key: "revoked/x", Value: make([]byte, 50)})
		for ; u.check(store.Options{}.WithDefaults(), share, []*entry{e}, nil) == nil; count++ {
			u.add(e, 1)
		}
		return count
	}
	for n := range 100 {
		fill(fmt.Sprint(store.PersonShare, n, store.RevocationShare))
	}
	if count := fill("shop" + store.RevocationShare); count < 2000 {
		t.Errorf("a namespace has room for %d revocations", count)
	}
}

func TestHeavyPeopleLeaveRoomForLightOnes(t *testing.T) {
	u := newUsage()
	// offer stores up to count records of 1 KiB, and returns how many found room.
	offer := func(share string, count int) (stored int) {
		e := recordEntry(share, store.Record{Key: "k", Value: make([]byte, 1<<10-len(share)-entryOverhead-1)})
		for ; stored < count && u.check(store.Options{}.WithDefaults(), share, []*entry{e}, nil) == nil; stored++ {
			u.add(e, 1)
		}
		return stored
	}
	for n := range 40 {
		own := offer(fmt.Sprint(store.PersonShare, "heavy-", n), math.MaxInt)
		offer(fmt.Sprint(store.PersonShare, "heavy-", n, " editor"), math.MaxInt)
		if n == 0 && own < 360 {
			t.Errorf("the first has room for %d KiB", own)
		}
	}
	for n := range 800 {
		if offer(fmt.Sprint(store.PersonShare, n), 3) < 3 {
			t.Fatalf("there is room for %d light people", n)
		}
	}
}
