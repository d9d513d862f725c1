package agent

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

var errUnknown = oauth.Errorf(oauth.TemporarilyUnavailable, "the agent does not know who this pod is yet")

// purpose is what a key is for. When any of it changes the key is replaced, which ends every token bound to it, even
// at an API that verifies offline.
type purpose struct {
	Client   string `json:"client"`
	ClientID string `json:"client_id"`
	Subject  string `json:"subject"`
	Server   string `json:"server"`
	Epoch    string `json:"epoch"`
}

func purposeOf(c issuerapi.Client) purpose {
	return purpose{Client: c.Name, ClientID: c.ClientID, Subject: c.Subject, Server: c.Server.Issuer, Epoch: c.Epoch}
}

type key struct {
	purpose
	signer *jwt.Signer
	nonce  atomic.Pointer[string] // the server's latest (RFC 9449, section 8.2)
	// challenge is the server's latest (ABCA 6.2), until a request takes it.
	challenge   atomic.Pointer[string]
	attestation atomic.Pointer[heldAttestation]
}

func (k *key) thumbprint() string { return k.signer.Key().ID }

// client is an OAuthClient that the pod may act as, with the pod's key for it.
type client struct {
	issuerapi.Client
	key *key
}

// client picks the client of that name, or the only one if name is empty. A refusal is checked with the issuer first,
// since the watch may be a moment behind.
func (p *pod) client(ctx context.Context, name string) (client, error) {
	c, err := p.knownClient(name)
	if err == nil {
		return c, nil
	}
	if lookupErr := p.lookUpFor(ctx, err); lookupErr != nil {
		return client{}, lookupErr
	}
	return p.knownClient(name)
}

// lookUpFor asks the issuer again, having found cause in what is known. If something is known, that stands when the
// issuer does not answer promptly.
func (p *pod) lookUpFor(ctx context.Context, cause error) error {
	err := p.agent.lookups.Allow(p.uid, time.Now())
	if errors.Is(cause, errUnknown) {
		if err != nil {
			return err
		}
		return p.lookUp(ctx)
	}
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, briefWait)
		defer cancel()
		_ = p.lookUp(ctx)
	}
	return nil
}

func (p *pod) knownClient(name string) (client, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.standing(); err != nil {
		return client{}, err
	}
	c, err := choose(p.identity, name)
	switch {
	case err != nil:
		return client{}, err
	case c.Refusal != nil:
		return client{}, c.Refusal
	case p.keys[c.Name] == nil:
		return client{}, errUnknown
	}
	return client{Client: c, key: p.keys[c.Name]}, nil
}

// standing is called with p.mu held.
func (p *pod) standing() error {
	switch {
	case p.refusal != nil:
		return p.refusal
	case p.identity == nil:
		return errUnknown
	}
	return nil
}

func choose(identity *issuerapi.Identity, name string) (issuerapi.Client, error) {
	var all []string
	for _, c := range identity.Clients {
		if c.Name == name || (name == "" && len(identity.Clients) == 1) {
			return c, nil
		}
		all = append(all, c.Name)
	}
	pod, list := identity.Pod, strings.Join(all, ", ")
	switch {
	case len(all) == 0:
		return issuerapi.Client{}, oauth.Errorf(oauth.UnauthorizedClient,
			"no OAuthClient in namespace %s selects this pod: list its service account, %s, in spec.workload.serviceAccounts of one, and check that any podSelector there matches the pod's labels",
			pod.Namespace, pod.ServiceAccount)
	case name == "":
		return issuerapi.Client{}, oauth.Errorf(oauth.InvalidRequest, "several OAuthClients select this pod: set the parameter client to one of %s", list)
	}
	return issuerapi.Client{}, oauth.Errorf(oauth.UnauthorizedClient,
		"no OAuthClient named %.64s in namespace %s selects this pod: list its service account, %s, in spec.workload.serviceAccounts there, or set the parameter client to one of %s",
		name, pod.Namespace, pod.ServiceAccount, list)
}

// describe answers GET /v1/identity.
func (p *pod) describe(ctx context.Context) (*workload.Identity, error) {
	identity, err := p.knownIdentity()
	if err == nil {
		return identity, nil
	}
	if err := p.lookUpFor(ctx, err); err != nil {
		return nil, err
	}
	return p.knownIdentity()
}

func (p *pod) knownIdentity() (*workload.Identity, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.standing(); err != nil {
		return nil, err
	}
	identity := &workload.Identity{Subject: p.identity.Subject, Clients: []workload.ClientIdentity{}}
	for _, c := range p.identity.Clients {
		described := workload.ClientIdentity{Name: c.Name, ClientID: c.ClientID, AuthorizationServer: c.Server.Issuer}
		if c.Refusal != nil {
			described.Refusal = &workload.Error{Code: string(c.Refusal.Code), Description: c.Refusal.Description}
		} else if k := p.keys[c.Name]; k != nil {
			described.KeyThumbprint = k.thumbprint()
		}
		identity.Clients = append(identity.Clients, described)
	}
	return identity, nil
}

// lookUp asks the issuer who the pod is, and takes on its answer or its refusal. An error means that it gave neither.
// One lookup runs at a time, so an old answer cannot overtake a new one.
func (p *pod) lookUp(ctx context.Context) error {
	done := p.lookups.DoChan("identity", func() (any, error) {
		identity := &issuerapi.Identity{}
		err := p.askIssuer(issuerapi.PathIdentity, struct{}{}, identity)
		if err == nil {
			return nil, p.accept(identity)
		}
		refusal := oauth.AsError(err)
		if refusal.Temporary() {
			return nil, err
		}
		p.refuse(refusal)
		return nil, nil
	})
	select {
	case result := <-done:
		return result.Err
	case <-ctx.Done():
		return errSlow("the issuer")
	}
}

func (p *pod) accept(identity *issuerapi.Identity) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.retired {
		return errUnknown
	}
	changed := p.identity == nil || p.identity.Digest != identity.Digest
	keys := map[string]*key{}
	var usable []string
	for _, c := range identity.Clients {
		k := p.keys[c.Name]
		if c.Refusal != nil {
			// A key outlives a client that is not ready yet, but not a revocation: lifting one revives no token.
			if k != nil && c.Refusal.Temporary() {
				keys[c.Name] = k
			}
			continue
		}
		if k == nil || k.purpose != purposeOf(c) {
			signer, err := jwt.GenerateSigner(jwt.ES256)
			if err != nil {
				return err
			}
			k, changed = &key{purpose: purposeOf(c), signer: signer}, true
		}
		keys[c.Name], usable = k, append(usable, k.thumbprint())
	}
	p.identity, p.refusal, p.keys = identity, nil, keys
	p.tokens.keep(func(thumbprint string) bool { return slices.Contains(usable, thumbprint) })
	if changed {
		p.agent.log.Info("learnt a pod's identity", "uid", p.uid, "subject", identity.Subject, "clients", len(identity.Clients), "usable", len(usable))
		p.saveLocked()
		p.agent.watchAgain()
	}
	return nil
}

// refuse keeps the keys: the cause may be a token that the kubelet is about to replace.
func (p *pod) refuse(refusal *oauth.Error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.retired {
		return
	}
	first := p.refusal == nil
	p.identity, p.refusal = nil, refusal
	if first {
		p.tokens.keep(func(string) bool { return false })
		p.agent.log.Warn("the issuer refuses a pod", "uid", p.uid, "error", refusal)
		p.saveLocked()
		p.agent.watchAgain()
	}
}
