package agent

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"sync"

	"golang.org/x/sync/singleflight"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// pod is one identity, however many volumes it has.
type pod struct {
	agent   *Agent
	uid     string
	limits  limits
	tokens  *cache
	routes  routeCache
	serving serving
	lookups singleflight.Group
	// unreadable is set before the pod is served, if a later release wrote its record.
	unreadable error

	mu       sync.Mutex // taken before that of tokens
	sockets  []string
	token    string
	identity *issuerapi.Identity // never changed in place
	refusal  *oauth.Error        // of the pod as a whole
	keys     map[string]*key     // by the client's name
	outdated bool                // the watch has said that identity is
	unsaved  bool
	retired  bool
}

func newPod(a *Agent, uid string) *pod {
	p := &pod{agent: a, uid: uid, limits: newLimits(), keys: map[string]*key{}}
	p.tokens = newCache(p.obtain, p.save)
	return p
}

// load takes on the pod's record, and returns the sockets that it lists.
func (p *pod) load() []string {
	r, err := p.agent.store.read(p.uid)
	if err == nil {
		err = p.importKeys(r.Keys)
	}
	if errors.Is(err, errVersion) {
		p.unreadable = oauth.Errorf(oauth.ServerError, "%w", err).WithStatus(http.StatusInternalServerError)
	}
	if err != nil {
		p.agent.log.Error("cannot use a pod's stored state", "uid", p.uid, "error", err)
		clear(p.keys)
		return nil
	}
	p.token, p.identity, p.refusal = r.PodToken, r.Identity, r.Refusal
	p.tokens.restore(r.Renewals)
	return r.Sockets
}

func (p *pod) importKeys(stored []storedKey) error {
	for _, s := range stored {
		signer, err := jwt.ImportSigner(s.JWK)
		if err != nil {
			return err
		}
		p.keys[s.Client] = &key{purpose: s.purpose, signer: signer}
	}
	return nil
}

func (p *pod) socketPaths() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.sockets)
}

func (p *pod) setSocketPaths(paths []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets, p.unsaved = paths, true
}

func (p *pod) setToken(token string) {
	p.mu.Lock()
	if token != "" && token != p.token {
		p.token, p.unsaved = token, true
	}
	p.mu.Unlock()
	p.flush()
}

func (p *pod) podToken() (string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.token == "" {
		return "", oauth.Errorf(oauth.TemporarilyUnavailable, "the agent lost its state, and is waiting for the kubelet to send this pod's token again")
	}
	return p.token, nil
}

// flush writes the record if it is behind or has been lost.
func (p *pod) flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.unsaved || !p.agent.store.has(p.uid) {
		p.saveLocked()
	}
}

func (p *pod) save() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.saveLocked()
}

// saveLocked cannot fail the pod, which works on from memory. The next flush tries again.
func (p *pod) saveLocked() {
	if p.retired || p.unreadable != nil {
		return
	}
	err := p.write()
	if p.unsaved = err != nil; p.unsaved {
		// The record that is there may lack a refusal, and must not be what a restart finds.
		p.agent.log.Error("cannot store a pod's state", "uid", p.uid, "error", errors.Join(err, p.agent.store.remove(p.uid)))
	}
}

func (p *pod) write() error {
	r := &record{
		Version: recordVersion, Sockets: p.sockets, PodToken: p.token,
		Identity: p.identity, Refusal: p.refusal, Renewals: p.tokens.renewals(),
	}
	for _, client := range slices.Sorted(maps.Keys(p.keys)) {
		jwk, err := p.keys[client].signer.Export()
		if err != nil {
			return err
		}
		r.Keys = append(r.Keys, storedKey{purpose: p.keys[client].purpose, JWK: jwk})
	}
	return p.agent.store.write(p.uid, r)
}

// retire forgets the pod's secrets, and keeps work that is still under way from storing anything.
func (p *pod) retire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.serving.close()
	p.retired, p.token, p.identity, p.refusal = true, "", nil, nil
	clear(p.keys)
	p.tokens.keep(func(string) bool { return false })
}
