package outbound

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
)

const (
	// A call waits for the node agent for firstLookupWait, or for laterLookupWait if its origin has been asked about.
	firstLookupWait = 5 * time.Second
	laterLookupWait = 250 * time.Millisecond
	// outageMemory is for how long after a slow lookup no call waits for an undeclared origin.
	outageMemory = 2 * firstLookupWait
	// recheckPause is the time between two lookups that no call has asked for. Each can reach the issuer, and every idle
	// pod of a cluster may make them.
	recheckPause = 5 * time.Minute

	maxOrigins     = 1024
	maxOriginBytes = 512 << 10
)

// declaration says whether a ProtectedResource is at an origin.
type declaration int

const (
	inDoubt declaration = iota
	// denied means that the node agent will not say, since the pod is revoked.
	denied
	undeclared
	declared
)

// origins asks the node agent whether a resource is at an origin, or for an http one at its https twin. The last answer
// stands while the node agent or the issuer is away, so that a pod's other traffic does not depend on them.
//
// The undeclared origins are also looked up in turn in the background. Otherwise an outage would bring back an answer
// from before a host was declared, or the pod revoked, if the app had been idle since.
type origins struct {
	ask func(ctx context.Context, origin string) (*workload.Location, error)
	// last is in the order of the latest lookups, since it is read only with Peek.
	last    *cache.LRU[string, declaration]
	lookups singleflight.Group // by origin
	// slowAt is when an undeclared origin last got no prompt answer. It is nil once one has been confirmed, which takes
	// both the node agent and the issuer.
	slowAt atomic.Pointer[time.Time]

	mu sync.Mutex // is held while last and refusals change
	// refusals counts how often the pod has been refused, so that an earlier answer which arrives later is not kept.
	refusals atomic.Int64

	rechecks sync.Once
	life     context.Context
	stop     context.CancelFunc
}

func newOrigins(ask func(ctx context.Context, origin string) (*workload.Location, error)) *origins {
	o := &origins{ask: ask, last: cache.NewLRU[string](cache.Options[declaration]{
		MaxEntries: maxOrigins,
		MaxBytes:   maxOriginBytes,
		Priority:   func(d declaration) int { return int(d) },
	})}
	o.life, o.stop = context.WithCancel(context.Background())
	return o
}

// wasUndeclared reports whether the last answer about an origin was that no resource is there.
func (o *origins) wasUndeclared(origin string) bool {
	last, _ := o.last.Peek(origin)
	return last == undeclared
}

// find looks an origin up, or joins the lookup under way. If that is slow it returns the last answer, and the lookup
// goes on. It does not wait for an undeclared origin in an outage that is already known.
func (o *origins) find(ctx context.Context, origin string) declaration {
	last, asked := o.last.Peek(origin)
	slowAt := o.slowAt.Load()
	lookup := o.lookups.DoChan(origin, func() (any, error) {
		ctx, cancel := context.WithTimeout(o.life, firstLookupWait)
		defer cancel()
		return o.lookUp(ctx, origin)
	})
	if last == undeclared && slowAt != nil && time.Since(*slowAt) < outageMemory {
		return undeclared
	}
	wait := firstLookupWait
	if asked {
		wait = laterLookupWait
	}
	select {
	case result := <-lookup:
		return result.Val.(declaration)
	case <-ctx.Done():
		return inDoubt
	case <-time.After(wait):
	}
	last, _ = o.last.Peek(origin)
	if last == undeclared {
		o.slowAt.Store(new(time.Now()))
	}
	return last
}

// await is find for a caller that must not go on in doubt. It waits for as long as any request to the node agent does,
// and then fails with the cause.
func (o *origins) await(ctx context.Context, origin string) (declaration, error) {
	if found := o.find(ctx, origin); found != inDoubt {
		return found, nil
	}
	found, err := o.lookUp(ctx, origin)
	if found != inDoubt {
		return found, nil
	}
	return inDoubt, cmp.Or(err, error(errPodDenied)) // With no error, a refusal of the pod has overtaken the answer.
}

// lookUp asks the node agent about an origin, and keeps the outcome. It returns that, and the node agent's error.
func (o *origins) lookUp(ctx context.Context, origin string) (declaration, error) {
	refusals := o.refusals.Load()
	answer, err := o.ask(ctx, origin)

	o.mu.Lock()
	defer o.mu.Unlock()
	found, _ := o.last.Peek(origin)
	switch {
	case err == nil && answer.Origin != "":
		found = declared
	case err == nil && refusals == o.refusals.Load():
		found = undeclared
		o.slowAt.Store(nil)
		o.rechecks.Do(func() { go o.recheck() })
	case isDenial(err):
		if found != declared {
			found = denied
		}
		o.refusals.Add(1)
		o.forgetUndeclared()
	case found == undeclared && proxy.IsRefusal(err):
		found = inDoubt
	case found == undeclared && ctx.Err() != nil:
		o.slowAt.Store(new(time.Now()))
	}
	o.last.Add(origin, found, len(origin))
	return found, err
}

func (o *origins) forgetUndeclared() {
	for _, origin := range o.last.Keys() {
		if o.wasUndeclared(origin) {
			o.last.Remove(origin)
		}
	}
}

// recheck keeps looking up the undeclared origin whose last lookup is the oldest, until stop is called.
func (o *origins) recheck() {
	for {
		select {
		case <-time.After(recheckPause):
		case <-o.life.Done():
			return
		}
		known := o.last.Keys()
		if oldest := slices.IndexFunc(known, o.wasUndeclared); oldest >= 0 {
			o.find(o.life, known[oldest])
		}
	}
}

// isDenial reports whether an error says that the pod may call nobody.
func isDenial(err error) bool {
	refusal, ok := errors.AsType[*workload.Error](err)
	return ok && refusal.Code == string(oauth.AccessDenied)
}
