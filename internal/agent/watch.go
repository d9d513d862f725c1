package agent

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
)

// settle is the pause between watches. It gathers a burst of changes, and slows a dispute between two issuers of
// which one is behind.
const settle = 50 * time.Millisecond

// watchAgain has the watch start afresh, because what it should ask has changed.
func (a *Agent) watchAgain() {
	select {
	case a.rewatch <- struct{}{}:
	default:
	}
}

type watched struct {
	issuerapi.Watched
	pod *pod
}

// watch keeps the identity of every pod that has one current, until ctx ends.
func (a *Agent) watch(ctx context.Context) {
	var lookups sync.WaitGroup
	defer lookups.Wait()
	changed := func(p *pod) {
		if p.setOutdated(true) {
			lookups.Go(func() { p.catchUp(ctx) })
		}
	}
	for sleep(ctx, settle) {
		round, cancel := context.WithCancel(ctx)
		var polls sync.WaitGroup
		for batch := range slices.Chunk(a.watched(), issuerapi.MaxWatched) {
			polls.Go(func() { a.poll(round, batch, changed) })
		}
		select {
		case <-a.rewatch:
		case <-ctx.Done():
		}
		cancel()
		polls.Wait()
	}
}

func (a *Agent) watched() []watched {
	a.mu.Lock()
	defer a.mu.Unlock()
	var all []watched
	for _, p := range a.pods {
		p.mu.Lock()
		if p.identity != nil && !p.outdated {
			all = append(all, watched{issuerapi.Watched{Pod: p.identity.Pod, Digest: p.identity.Digest}, p})
		}
		p.mu.Unlock()
	}
	return all
}

func (a *Agent) poll(ctx context.Context, batch []watched, changed func(*pod)) {
	var request issuerapi.WatchRequest
	for _, w := range batch {
		request.Pods = append(request.Pods, w.Watched)
	}
	var retry backoff
	for failing := false; ; {
		var podToken string
		if a.upstream.agentToken == nil { // A sidecar has one pod.
			podToken, _ = batch[0].pod.podToken()
		}
		var response issuerapi.WatchResponse
		attempt, cancel := context.WithTimeout(ctx, issuerapi.WatchTimeout+attemptTimeout)
		err := a.upstream.askIssuer(attempt, issuerCall{path: issuerapi.PathWatch, podToken: podToken}, request, &response)
		cancel()
		if ctx.Err() != nil {
			return
		}
		if err == nil {
			retry = backoff{}
		} else if !failing {
			a.log.Warn("cannot watch the issuer, so pods go on as they were", "error", err)
		}
		if failing = err != nil; failing {
			watchFailures.WithLabelValues().Inc()
		}
		for _, w := range batch {
			// The issuer refuses the whole watch of a sidecar whose pod has ended.
			if slices.Contains(response.Changed, w.UID) || (podToken != "" && refused(err)) {
				changed(w.pod)
			}
		}
		if !sleep(ctx, retry.next()) {
			return
		}
	}
}

// setOutdated reports whether that is news.
func (p *pod) setOutdated(outdated bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	news := p.outdated != outdated
	p.outdated = outdated
	p.agent.watchAgain()
	return news
}

// catchUp looks an outdated pod up until the issuer answers. It does not count against the pod's rates, or a pod
// could put off its own revocation. Meanwhile the watch goes on for the others.
func (p *pod) catchUp(ctx context.Context) {
	defer p.setOutdated(false)
	var retry backoff
	for p.lookUp(ctx) != nil && !p.isRetired() && sleep(ctx, retry.next()) {
	}
}

func (p *pod) isRetired() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.retired
}
