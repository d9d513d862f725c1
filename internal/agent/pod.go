package agent

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/agent/authserver"
	"github.com/lanyard-oauth/lanyard/internal/agent/httpapi"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/inbound"
	"github.com/lanyard-oauth/lanyard/internal/agent/outbound"
	"github.com/lanyard-oauth/lanyard/internal/agent/routes"
	"github.com/lanyard-oauth/lanyard/internal/agent/socket"
	"github.com/lanyard-oauth/lanyard/internal/agent/tokenfile"
	"github.com/lanyard-oauth/lanyard/internal/agent/tokens"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/limit"
)

// shared is what all the pods of a node use.
type shared struct {
	log     *slog.Logger
	hold    time.Duration
	started time.Time
	// badTokenRate is that of Config.
	badTokenRate int
	// life bounds all work, and outlasts the drain. stopping is closed before the drain.
	life     context.Context
	stopping chan struct{}

	store         store
	limiter       *limit.Limiter
	ca            *upstream.CA
	issuer        *upstream.Issuer
	watcher       *identity.Watcher
	workloadCA    *identity.WorkloadCA
	servers       *authserver.Directory
	followers     *inbound.Followers
	routeVersions routes.Versions
	tokenBudgets  tokens.Budgets
	replayBudget  *limit.Budget
}

// pod is the registry's entry for one pod, however many volumes it has. It only connects the pod's parts.
type pod struct {
	uid       string
	issuer    *upstream.PodIssuer
	identity  *identity.Pod
	tokens    *tokens.Cache
	files     *tokenfile.Volumes
	verifier  *inbound.Verifier
	followers *inbound.Followers
	recorder  *recorder
	handler   *httpapi.Handler
	pool      *limit.Pool
	// unreadable is set if a later release wrote the pod's record.
	unreadable bool
	sockets    map[string]*socket.Socket // by path; under the Agent's mutex
}

// podHistory is what earlier node agents have left of a pod.
type podHistory struct {
	// none is set if no node agent has served the pod before, so that none can have accepted a proof for it.
	none bool
	// unreadable is set if a later release wrote the pod's record. The pod is then refused, and its record left alone.
	unreadable error
}

// newPod makes the parts of a pod, and connects them with each other and with what all pods share.
func newPod(node *shared, uid string, history podHistory) *pod {
	log := node.log.With("uid", uid)
	p := &pod{
		uid:        uid,
		followers:  node.followers,
		issuer:     node.issuer.ForPod(uid),
		pool:       node.limiter.NewPool(httpapi.Bounds(uid)),
		unreadable: history.unreadable != nil,
		sockets:    map[string]*socket.Socket{},
	}
	p.identity = identity.NewPod(p.issuer, func(state identity.State, usableKeys []string) {
		p.tokens.KeepOnly(usableKeys)
		p.files.IdentityChanged()
		p.recorder.setIdentity(state)
		p.follow(state)
		node.watcher.Restart()
	}, log)
	prover := identity.NewProver(node.life, p.identity, node.workloadCA)
	caller := &authserver.Caller{Servers: node.servers, Prover: prover}
	storage := tokens.Storage{Budgets: node.tokenBudgets, File: node.store.renewals(uid), Log: log}
	finder := routes.NewFinder(p.issuer, &node.routeVersions)
	source := tokens.NewSource(node.life, p.identity, caller, node.followers, finder, storage)
	p.tokens = source.Cache
	p.files = tokenfile.NewVolumes(node.life, tokenfile.Source{Client: p.identity.Client, Token: source.OIDC}, log)
	p.recorder = &recorder{store: node.store, uid: uid, log: log, stopped: p.unreadable}

	p.verifier = &inbound.Verifier{Budget: node.replayBudget, Journal: node.store.journal(uid), Log: log}
	if !history.none {
		p.verifier.Since = node.started
	}
	p.handler = httpapi.NewHandler(httpapi.Operations{
		Identity:  p.identity,
		Prover:    prover,
		Tokens:    source,
		Calls:     &outbound.Calls{Pod: p.identity, Routes: finder, Tokens: source, Prover: prover},
		Resources: inbound.NewResources(uid, p.identity, p.issuer, caller, node.followers, node.badTokenRate),
		Verifier:  p.verifier,
	}, httpapi.Config{Hold: node.hold, Stopping: node.stopping, Unusable: history.unreadable, Log: log})
	return p
}

// follow has the revocations followed for the resources that the pod serves. The issuer's refusal of the pod changes
// nothing, since the requests that it has open go on.
func (p *pod) follow(state identity.State) {
	if state.Identity != nil {
		p.followers.Update(p.uid, state.Identity.Clients)
	}
}

// restore takes on the pod's record, but for its sockets.
func (p *pod) restore(r *record) error {
	if err := p.identity.Restore(r.State); err != nil {
		return err
	}
	p.issuer.SetToken(r.PodToken)
	p.follow(r.State)
	p.tokens.Restore(r.Renewals)
	p.recorder.record = record{Sockets: slices.Clone(r.Sockets), TokenFiles: r.TokenFiles, PodToken: r.PodToken, State: r.State}
	return nil
}

// sync writes the pod's record if its sockets or its token have changed, or if the record is behind or lost.
func (p *pod) sync() {
	p.recorder.sync(slices.Sorted(maps.Keys(p.sockets)), p.files.Wanted(), p.issuer.Token())
}

// close forgets the pod's secrets, and keeps work that is still under way from storing anything.
func (p *pod) close() {
	p.files.Close()
	p.identity.Close()
	p.recorder.close()
	p.verifier.Close()
	p.followers.Update(p.uid, nil)
	p.issuer.SetToken("")
	p.tokens.Close()
}
