// Package agent serves each pod a socket of its own. It holds the pods' keys, has the issuer vouch for them, and gets
// and caches their tokens. It knows nothing of Kubernetes: its caller says which pod gets which socket.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/ratelimit"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// DefaultMintRate is the default of Config.MintRate.
const DefaultMintRate = 200

const (
	defaultHold = 20 * time.Second
	// upkeepEvery is how often the CA is read again, and sockets and state are checked.
	upkeepEvery = 2 * time.Second
	// drainTimeout is short because the next agent cannot start until this one has gone.
	drainTimeout = 2 * time.Second
)

// Config configures an Agent.
type Config struct {
	// IssuerURL is where the issuer is dialled.
	IssuerURL string
	// CAFile holds the authorities of the issuer and the servers. Changes are followed, and copied to each volume.
	CAFile string
	// AgentToken returns the agent's own current token. It is nil in a sidecar.
	AgentToken func() (string, error)
	// StateDir keeps keys and pod tokens across a restart. If it is empty they are kept in memory alone.
	StateDir string
	// MintRate is how many assertions a second each pod may cause. Zero means DefaultMintRate.
	MintRate int
	// Hold is for how long a request waits out a "not yet". Zero means 20 seconds.
	Hold time.Duration
	Log  *slog.Logger
}

// Agent is safe for concurrent use.
type Agent struct {
	log      *slog.Logger
	hold     time.Duration
	upstream *upstream
	store    store
	mints    *ratelimit.Limiter
	lookups  *ratelimit.Limiter
	editions editions
	// introspections are mints too. A pod's callers cause them, so they leave it a quarter of its rate.
	introspections map[verifier.Standing]*ratelimit.Limiter
	proofs         *verifier.Budget
	started        time.Time

	// life bounds all work, and outlasts the drain. stopping is closed before the drain.
	life     context.Context
	end      context.CancelFunc
	stopping chan struct{}
	rewatch  chan struct{}

	mu      sync.Mutex // taken before any pod's
	closed  bool
	pods    map[string]*pod    // by UID
	sockets map[string]*socket // by path
}

// New returns an Agent that already serves the sockets that StateDir records. The caller must call Run or Close.
func New(config Config) (*Agent, error) {
	if config.MintRate < 0 {
		return nil, errors.New("the mint rate must be positive")
	}
	upstream, err := newUpstream(config)
	if err != nil {
		return nil, err
	}
	rate := cmp.Or(config.MintRate, DefaultMintRate)
	a := &Agent{
		log:      cmp.Or(config.Log, slog.New(slog.DiscardHandler)),
		hold:     cmp.Or(config.Hold, defaultHold),
		upstream: upstream,
		store:    store{dir: config.StateDir},
		mints:    ratelimit.New(rate, "mints a second for each pod"),
		lookups:  ratelimit.New(DefaultMintRate, "lookups at the issuer a second for each pod"),
		introspections: map[verifier.Standing]*ratelimit.Limiter{
			verifier.Known:    ratelimit.New(max(rate/2, 1), "introspections a second for each pod's known callers"),
			verifier.Stranger: ratelimit.New(max(rate/4, 1), "introspections a second for each pod's unknown callers"),
		},
		proofs:   newReplayBudget(),
		started:  time.Now(),
		stopping: make(chan struct{}),
		rewatch:  make(chan struct{}, 1),
		pods:     map[string]*pod{},
		sockets:  map[string]*socket{},
	}
	a.life, a.end = context.WithCancel(context.Background())
	if err := a.restore(); err != nil {
		a.Close()
		return nil, fmt.Errorf("reading the state directory: %w", err)
	}
	return a, nil
}

// Run follows the issuer and keeps the volumes in repair until ctx ends, and then closes the Agent. It destroys the
// keys of every pod that has no volume left, so a recorded pod whose socket moves must be published before Run.
func (a *Agent) Run(ctx context.Context) error {
	defer a.Close()
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { a.watch(ctx) })
	ticker := time.NewTicker(upkeepEvery)
	defer ticker.Stop()
	for {
		if err := a.upstream.loadCA(); err != nil {
			a.log.Warn("keeping the previous CA", "error", err)
		}
		a.upkeep()
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
	}
}

// Close stops serving. The sockets' files and the state stay for the next agent.
func (a *Agent) Close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return
	}
	a.closed = true
	close(a.stopping)
	ctx, cancel := context.WithTimeout(a.life, drainTimeout)
	defer cancel()
	var draining sync.WaitGroup
	for _, s := range a.sockets {
		draining.Go(func() { s.drain(ctx) })
	}
	draining.Wait()
	for _, p := range a.pods {
		p.retire()
	}
	a.end()
	a.upstream.closeIdle()
}
