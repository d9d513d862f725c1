package workload

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

const (
	maxRoutes     = 4096
	maxRouteBytes = 1 << 20
	// checkWait is for how long after a check has begun the calls that have an outdated answer wait for it.
	checkWait = 500 * time.Millisecond
	// checkPause is the least time between checks that fail. For outageMemory after one, no call waits for the next.
	checkPause   = 250 * time.Millisecond
	outageMemory = 5 * time.Second
	// checkTimeout bounds one request to the node agent in the background.
	checkTimeout = 10 * time.Second
)

// route is the node agent's answer about some URLs. Only its check changes.
type route struct {
	Location
	// direct is set if the resource is at the very origin that was asked about, and not at that with https.
	direct bool
	// The node agent is asked again from checkAt on, and after staleAt a call waits for that.
	checkAt, staleAt time.Time
	check            cache.Loader[struct{}]
}

// routeKey names a path alone, or a path and all below it.
type routeKey struct {
	uri.Location
	exact bool
}

// keptRoutes holds the declared resources that a Transport calls. What it has found stands while the node agent is away.
type keptRoutes struct {
	socket *Client
	client string
	byKey  *cache.LRU[routeKey, *route]
}

func newKeptRoutes(socket *Client, client string) *keptRoutes {
	options := cache.Options[*route]{MaxEntries: maxRoutes, MaxBytes: maxRouteBytes}
	return &keptRoutes{socket: socket, client: client, byKey: cache.NewLRU[routeKey](options)}
}

// find returns the route of a URL, which has no Resource if none is declared there.
func (k *keptRoutes) find(ctx context.Context, target uri.Location) (*route, error) {
	key, kept := k.lookUp(target)
	if kept != nil && k.awaitCheck(ctx, key, kept, target) {
		_, kept = k.lookUp(target)
	}
	if kept != nil {
		return kept, nil
	}
	return k.ask(ctx, target, false)
}

func (k *keptRoutes) lookUp(target uri.Location) (routeKey, *route) {
	key := routeKey{Location: target}
	for end := 0; end <= len(target.Path); end++ {
		if end < len(target.Path) && target.Path[end] != '/' {
			continue
		}
		key.Path = target.Path[:end]
		if kept, found := k.byKey.Get(key); found {
			return key, kept
		}
	}
	key.exact = true
	kept, _ := k.byKey.Get(key)
	return key, kept
}

// awaitCheck has a route checked in the background if that is due. It waits only if the route is outdated and the node
// agent seems to be there, and reports whether it did.
func (k *keptRoutes) awaitCheck(ctx context.Context, key routeKey, kept *route, target uri.Location) bool {
	now := time.Now()
	if now.Before(kept.checkAt) {
		return false
	}
	state := kept.check.State()
	if now.Sub(state.Tried) >= checkPause {
		kept.check.Start(state, func() (struct{}, error) { return struct{}{}, k.check(key, kept, target) })
	}
	if now.Before(kept.staleAt) || (state.Err != nil && now.Sub(state.Tried) < outageMemory) {
		return false
	}
	_, _ = kept.check.Wait(ctx)
	return true
}

// check replaces or removes a route, unless the node agent cannot answer. It returns within checkWait, so that a silent
// node agent counts as one that is away, and leaves a slow answer to arrive later.
func (k *keptRoutes) check(key routeKey, old *route, target uri.Location) error {
	done := make(chan error, 1)
	go func() {
		ctx, cancel := context.WithTimeout(context.Background(), checkTimeout)
		defer cancel()
		_, err := k.ask(ctx, target, true)
		if current, _ := k.byKey.Peek(key); current == old && !isOutage(err) {
			k.byKey.Remove(key)
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(checkWait):
		return errUnreachable
	}
}

// ask asks the node agent, and keeps the answer for as long and as many URLs as that allows.
func (k *keptRoutes) ask(ctx context.Context, target uri.Location, once bool) (*route, error) {
	asked := time.Now()
	request := socketRequest{method: http.MethodPost, path: PathLocate, body: LocateRequest{Client: k.client, URL: target.String()}, once: once}
	answer, err := ask[Location](ctx, k.socket, request)
	if err != nil {
		return nil, err
	}
	life := time.Duration(answer.KeepMillis) * time.Millisecond
	found := &route{
		Location: *answer,
		direct:   answer.Origin == target.Origin(),
		checkAt:  asked.Add(life / 2),
		staleAt:  asked.Add(life),
	}
	found.Client = cmp.Or(k.client, found.Client) // A node agent of an earlier release names none.
	if life > 0 {
		key := routeKey{Location: target, exact: answer.Within == ""}
		if !key.exact {
			key.Path = strings.TrimSuffix(answer.Within, "/")
		}
		k.byKey.Add(key, found, len(target.Path)+len(found.Resource)+len(found.ServedBy)+len(found.RevokedServers))
	}
	return found, nil
}

// isOutage reports whether an error means that the node agent has no answer now, and not that it refuses.
func isOutage(err error) bool {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Temporary()
	}
	return err != nil
}
