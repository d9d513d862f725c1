// Package valkey is the store that several replicas share. All of a server's keys have one hash tag, so each operation
// is atomic in a Cluster too, and the epoch is lost together with the data.
package valkey

import (
	"context"
	"crypto/rand"
	"crypto/sha1" //nolint:gosec // Valkey names a script by its SHA-1.
	_ "embed"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	valkeygo "github.com/valkey-io/valkey-go"

	"github.com/lanyard-oauth/lanyard/internal/store"
)

const (
	callTimeout = 2 * time.Second
	// upkeepEvery bounds how long a change of the eviction policy goes unseen.
	upkeepEvery = time.Second
	// epochFresh is how long the epoch of one reply answers Epoch, which spares a token a second round trip.
	epochFresh = 50 * time.Millisecond
)

// ErrEvicts means that Valkey may drop a key before its time, which would allow a replay or revive a token.
var ErrEvicts = errors.New("this Valkey may evict keys: set its maxmemory-policy to noeviction")

// ErrClock means that Valkey may already have dropped a mark that is live by the clock here.
var ErrClock = errors.New("the clock here is more than a minute behind Valkey's: set them right")

// ErrReplica means that the address leads to a Valkey whose data may be stale.
var ErrReplica = errors.New("this Valkey is a replica: the URL must lead to the primary")

// replicaErrors are the codes with which a replica, or the script on one, refuses.
var replicaErrors = []string{"READONLY", "MASTERDOWN"}

//go:embed store.lua
var source string

// scriptHash runs the script once attach has loaded it.
var scriptHash = fmt.Sprintf("%x", sha1.Sum([]byte(source))) //nolint:gosec // As above.

type valkeyStore struct {
	// client is replaced by upkeep alone.
	client        atomic.Pointer[valkeygo.Client]
	clientOptions valkeygo.ClientOption
	options       store.Options
	prefix        string
	// recordKeys are those of every operation but Use.
	recordKeys []string
	// settles is unset under a test's clock, which does not move by itself.
	settles bool

	stop    context.CancelFunc
	stopped chan struct{}

	mu         sync.Mutex
	epoch      store.Epoch
	epochAsked time.Time // when the call began whose reply had it
}

// Open connects to Valkey, and refuses one that evicts.
func Open(ctx context.Context, config Config, options store.Options) (store.Store, error) {
	clientOptions, err := clientOptions(config)
	if err != nil {
		return nil, err
	}
	s := &valkeyStore{
		clientOptions: clientOptions, options: options.WithDefaults(), settles: options.Now == nil,
		prefix: "{lanyard:" + config.Name + "}", stopped: make(chan struct{}),
	}
	for _, name := range []string{"meta", "records", "order", "expiry", "counts"} {
		s.recordKeys = append(s.recordKeys, s.prefix+name)
	}
	if err := s.connect(); err != nil {
		return nil, err
	}
	if err := s.attach(ctx); err != nil {
		s.current().Close()
		return nil, err
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.upkeep(ctx)
	return s, nil
}

func (s *valkeyStore) current() valkeygo.Client { return *s.client.Load() }

// connect puts a new client in the place of the present one.
func (s *valkeyStore) connect() error {
	client, err := valkeygo.NewClient(s.clientOptions)
	if err != nil {
		return fmt.Errorf("connecting to Valkey: %w", err)
	}
	if old := s.client.Swap(&client); old != nil {
		(*old).Close()
	}
	return nil
}

// upkeep ignores errors: the requests that they affect report them.
func (s *valkeyStore) upkeep(ctx context.Context) {
	defer close(s.stopped)
	ticker := time.NewTicker(upkeepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		switch err := s.attach(ctx); {
		case err == nil:
			_, _ = s.call(ctx, "sweep", s.recordKeys)
		case errors.Is(err, ErrReplica): // A demoted primary keeps its connections, while its address moves on.
			_ = s.connect()
		}
	}
}

// attach loads the script and, in the same step, checks the Valkey and starts an epoch if there is none. It returns
// once a mark that is made afresh would pass.
func (s *valkeyStore) attach(ctx context.Context) error {
	command := s.current().B().Eval().Script(source).Numkeys(1).Key(s.recordKeys[0]).Arg("attach", millis(s.options.Now()), rand.Text()[:12])
	r, err := s.send(ctx, command.Build())
	if err != nil || !s.settles {
		return err
	}
	floor, _ := strconv.ParseInt(r.values[0], 10, 64)
	if wait := time.Until(time.UnixMilli(floor)); wait > 0 {
		select {
		case <-time.After(min(wait, time.Second)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

type reply struct {
	status string
	values []string
}

// call runs one operation of the script. After a flush, a restart or a failover the script answers "detached", or is
// missing, until an attach has succeeded. In either case the operation has not run, and can be sent again.
func (s *valkeyStore) call(ctx context.Context, op string, keys []string, args ...string) (reply, error) {
	for attached := false; ; attached = true {
		command := s.current().B().Evalsha().Sha1(scriptHash).Numkeys(int64(len(keys))).Key(keys...).Arg(op, millis(s.options.Now())).Arg(args...)
		r, err := s.send(ctx, command.Build())
		if refusal, ok := errors.AsType[*valkeygo.ValkeyError](err); r.status != "detached" && (!ok || !refusal.IsNoScript()) {
			return r, err
		}
		if attached {
			return reply{}, errors.New("valkey: it keeps losing its data")
		}
		if err := s.attach(ctx); err != nil {
			return reply{}, err
		}
	}
}

func (s *valkeyStore) send(ctx context.Context, command valkeygo.Completed) (reply, error) {
	if err := ctx.Err(); err != nil {
		return reply{}, err
	}
	// The client times a silent connection out by itself, and a call that has been sent is seen through.
	asked := time.Now()
	fields, err := s.current().Do(context.WithoutCancel(ctx), command).AsStrSlice()
	refusal, refused := errors.AsType[*valkeygo.ValkeyError](err)
	switch {
	case errors.Is(err, valkeygo.ErrClosing):
		return reply{}, store.ErrClosed
	case refused && slices.Contains(replicaErrors, strings.SplitN(refusal.Error(), " ", 2)[0]):
		return reply{}, ErrReplica
	case err != nil:
		return reply{}, fmt.Errorf("valkey: %w", err)
	case len(fields) < 3 || fields[0] == "format":
		return reply{}, fmt.Errorf("%w: this release reads version 1", store.ErrFormat)
	case fields[0] == "evicts":
		return reply{}, ErrEvicts
	case fields[0] != "detached":
		started, _ := strconv.ParseInt(fields[2], 10, 64)
		s.mu.Lock()
		if !asked.Before(s.epochAsked) {
			s.epoch, s.epochAsked = store.Epoch{ID: fields[1], Started: time.UnixMilli(started)}, asked
		}
		s.mu.Unlock()
	}
	return reply{status: fields[0], values: fields[3:]}, nil
}

// Epoch is never older than the caller's last call.
func (s *valkeyStore) Epoch(ctx context.Context) (store.Epoch, error) {
	s.mu.Lock()
	fresh := time.Since(s.epochAsked) < epochFresh
	s.mu.Unlock()
	if !fresh {
		if _, err := s.call(ctx, "epoch", s.recordKeys[:1]); err != nil {
			return store.Epoch{}, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.epoch, nil
}

func (s *valkeyStore) Close() error {
	s.stop()
	<-s.stopped
	s.current().Close()
	return nil
}

// millis writes the zero time as 0.
func millis(t time.Time) string {
	if t.IsZero() {
		return "0"
	}
	return strconv.FormatInt(max(t.UnixMilli(), 1), 10)
}
