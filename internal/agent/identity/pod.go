// Package identity knows who a pod is. It keeps the issuer's answer current, holds the pod's keys, and signs with them.
package identity

import (
	"context"
	"log/slog"
	"strings"
	"sync"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// ErrUnknown says that the issuer has not described the pod yet.
var ErrUnknown = oauth.Errorf(oauth.TemporarilyUnavailable, "the agent does not know who this pod is yet")

// State is what must outlast a restart of the node agent.
type State struct {
	// Identity is the issuer's last answer, unless Refusal is.
	Identity *issuerapi.Identity `json:"identity,omitempty"`
	Refusal  *oauth.Error        `json:"refusal,omitempty"`
	Keys     []StoredKey         `json:"keys,omitempty"`
}

// Observer is told of each change to a Pod, with the thumbprints of the keys whose tokens may still be used. It runs
// under the Pod's lock, so that no request sees a change before it has been acted on, and it must not call the Pod.
type Observer func(state State, usableKeys []string)

// Pod is one pod's identity and keys. It is safe for concurrent use.
type Pod struct {
	issuer  *upstream.PodIssuer
	changed Observer
	log     *slog.Logger
	lookup  cache.Loader[struct{}]

	mu       sync.Mutex          // covers the fields below
	identity *issuerapi.Identity // never changed in place
	refusal  *oauth.Error        // of the pod as a whole
	keys     map[string]*Key     // by the client's name
	closed   bool
}

// NewPod returns a Pod of which nothing is known yet.
func NewPod(issuer *upstream.PodIssuer, changed Observer, log *slog.Logger) *Pod {
	return &Pod{issuer: issuer, changed: changed, log: log}
}

// Client returns the client of that name, or the only one if name is empty.
func (p *Pod) Client(ctx context.Context, name string) (Client, error) {
	return Recheck(ctx, p, func() (Client, error) { return p.KnownClient(name) })
}

// KnownClient is like Client, but never asks the issuer.
func (p *Pod) KnownClient(name string) (Client, error) {
	identity, keys, err := p.known()
	if err != nil {
		return Client{}, err
	}
	c, err := chooseClient(identity, name)
	switch {
	case err != nil:
		return Client{}, err
	case c.Refusal != nil:
		return Client{}, c.Refusal
	case keys[c.Name] == nil:
		return Client{}, ErrUnknown
	}
	return Client{Client: c, Key: keys[c.Name]}, nil
}

// ClientWithKey returns the usable client whose key has the thumbprint.
func (p *Pod) ClientWithKey(thumbprint string) (Client, bool) {
	_, keys, _ := p.known()
	for name, key := range keys {
		if key.Thumbprint() == thumbprint {
			c, err := p.KnownClient(name)
			return c, err == nil && c.Key == key
		}
	}
	return Client{}, false
}

// KnownIdentity returns the issuer's last answer, which the caller must not change.
func (p *Pod) KnownIdentity() (*issuerapi.Identity, error) {
	identity, _, err := p.known()
	return identity, err
}

// known returns the pod's identity with its keys. A change replaces both, so they may be read without the lock.
func (p *Pod) known() (*issuerapi.Identity, map[string]*Key, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.refusal != nil:
		return nil, nil, p.refusal
	case p.identity == nil:
		return nil, nil, ErrUnknown
	}
	return p.identity, p.keys, nil
}

// Describe returns as much of the pod's identity as the pod itself may know.
func (p *Pod) Describe(ctx context.Context) (*workload.Identity, error) {
	return Recheck(ctx, p, func() (*workload.Identity, error) {
		identity, keys, err := p.known()
		if err != nil {
			return nil, err
		}
		described := &workload.Identity{Subject: identity.Subject, Clients: []workload.ClientIdentity{}}
		for _, c := range identity.Clients {
			client := workload.ClientIdentity{Name: c.Name, ClientID: c.ClientID, AuthorizationServer: c.Server.Issuer}
			if c.Refusal != nil {
				client.Refusal = &workload.Error{Code: string(c.Refusal.Code), Description: c.Refusal.Description}
				described.Revoked = described.Revoked || c.Refusal.Reason == issuerapi.ReasonRevoked
			} else if key := keys[c.Name]; key != nil {
				client.KeyThumbprint = key.Thumbprint()
			}
			described.Clients = append(described.Clients, client)
		}
		return described, nil
	})
}

func chooseClient(identity *issuerapi.Identity, name string) (issuerapi.Client, error) {
	var selecting []string
	for _, c := range identity.Clients {
		if c.Name == name || (name == "" && len(identity.Clients) == 1) {
			return c, nil
		}
		selecting = append(selecting, c.Name)
	}
	pod, list := identity.Pod, strings.Join(selecting, ", ")
	switch {
	case len(selecting) == 0:
		return issuerapi.Client{}, oauth.Errorf(oauth.UnauthorizedClient,
			"no OAuthClient in namespace %s selects this pod: list its service account, %s, in spec.workload.serviceAccounts of one, and check that any podSelector there matches the pod's labels",
			pod.Namespace, pod.ServiceAccount)
	case name == "":
		return issuerapi.Client{}, oauth.Errorf(oauth.InvalidRequest,
			"several OAuthClients select this pod, and the request is for no ProtectedResource whose server has just one of them: set the parameter client to one of %s", list)
	}
	return issuerapi.Client{}, oauth.Errorf(oauth.UnauthorizedClient,
		"no OAuthClient named %.64s in namespace %s selects this pod: list its service account, %s, in spec.workload.serviceAccounts there, or set the parameter client to one of %s",
		name, pod.Namespace, pod.ServiceAccount, list)
}
