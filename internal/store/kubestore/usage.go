package kubestore

import (
	"fmt"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/store"
)

// pool is a part of the store's capacity that nothing outside it can use.
type pool struct {
	name  string
	bytes int
	// divisor limits one account to that fraction of what is still free, so that there is always room for another.
	// With zero, one account may take all.
	divisor int
}

// The pools have 16 MiB together, on which layout.spill relies.
var (
	peoplePool      = pool{name: "people", bytes: 6 << 20, divisor: 16}
	revocationsPool = pool{name: "revocations", bytes: 4 << 20, divisor: 4}
	clientsPool     = pool{name: "clients", bytes: 3 << 20, divisor: 2}
	serverPool      = pool{name: "the server's own records", bytes: 3 << 20}
)

// notForPeople is the part of revocationsPool that people leave free, since anybody who can sign in has accounts there.
const notForPeople = 1 << 20

// What people's accounts hold beyond lightAccount each may take only forHeavyPeople of peoplePool, so that a few
// people cannot keep the others from signing in. One account may have a third of what the others leave of that.
const (
	lightAccount   = 16 << 10
	forHeavyPeople = 2 << 20
)

// volatilePool is in memory alone.
var volatilePool = pool{name: "the keys of external instances", bytes: 24 << 20, divisor: 2}

// account is the party that bytes in a pool are charged to.
type account struct {
	pool pool
	name string
}

// accountOf returns the account of a share. A person can make a share for each of any number of public clients, so
// those have one account together, beside the person's own.
func accountOf(share string) account {
	name, isRevocation := strings.CutSuffix(share, store.RevocationShare)
	kind, person, isPerson := strings.Cut(name, store.PersonShare)
	if key, _, hasClient := strings.Cut(person, " "); isPerson && hasClient {
		name = kind + store.PersonShare + key + " (public clients)"
	}
	switch {
	case share == "":
		return account{pool: serverPool}
	case strings.HasPrefix(share, store.VolatileShare):
		return account{pool: volatilePool, name: name}
	case isRevocation:
		return account{pool: revocationsPool, name: name}
	case isPerson:
		return account{pool: peoplePool, name: name}
	}
	return account{pool: clientsPool, name: name}
}

// heavyBytes returns how much of an account with a size counts against forHeavyPeople.
func (a account) heavyBytes(size int) int {
	if a.pool != peoplePool {
		return 0
	}
	return max(0, size-lightAccount)
}

// usage counts what the current entries take.
type usage struct {
	places       map[string]int // by share
	accountBytes map[account]int
	poolBytes    map[pool]int
	heavyBytes   int
}

func newUsage() usage {
	return usage{places: map[string]int{}, accountBytes: map[account]int{}, poolBytes: map[pool]int{}}
}

// add counts an entry in if sign is 1, and out if it is -1.
func (u *usage) add(e *entry, sign int) {
	a := accountOf(e.share)
	addTo(u.places, e.share, sign*e.places())
	u.heavyBytes -= a.heavyBytes(u.accountBytes[a])
	addTo(u.accountBytes, a, sign*e.size())
	u.heavyBytes += a.heavyBytes(u.accountBytes[a])
	addTo(u.poolBytes, a.pool, sign*e.size())
}

func addTo[K comparable](counts map[K]int, key K, change int) {
	if counts[key] += change; counts[key] == 0 {
		delete(counts, key)
	}
}

// check refuses with store.ErrFull if a share has no room for entries. Those that they replace do not count.
func (u *usage) check(opts store.Options, share string, entries []*entry, current map[entryKey]*entry) error {
	a := accountOf(share)
	var morePlaces, moreBytes int
	for _, e := range entries {
		morePlaces += e.places()
		moreBytes += e.size()
		old := current[e.key]
		if old != nil && old.share == share {
			morePlaces -= old.places()
		}
		if old != nil && accountOf(old.share) == a {
			moreBytes -= old.size()
		}
	}
	if share != "" && morePlaces > 0 && u.places[share]+morePlaces > opts.RecordShare {
		return opts.RecordsFull()
	}
	free := a.pool.bytes - u.poolBytes[a.pool] - moreBytes
	if a.pool == revocationsPool && strings.Contains(share, store.PersonShare) {
		free -= notForPeople
	}
	if moreBytes > 0 && (u.accountBytes[a]+moreBytes)*a.pool.divisor > free {
		return fmt.Errorf("%w: the default store has %d MiB for %s, of which each gets a part; a volume or Valkey holds more",
			store.ErrFull, a.pool.bytes>>20, a.pool.name)
	}
	heavy := a.heavyBytes(u.accountBytes[a] + moreBytes)
	othersHeavy := u.heavyBytes - a.heavyBytes(u.accountBytes[a])
	if moreBytes > 0 && heavy > 0 && heavy*3 > forHeavyPeople-othersHeavy {
		return fmt.Errorf("%w: the default store has %d MiB for people who need more than %d KiB, of which each gets a part; a volume or Valkey holds more",
			store.ErrFull, forHeavyPeople>>20, lightAccount>>10)
	}
	return nil
}
