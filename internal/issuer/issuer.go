// Package issuer vouches for pods. It holds the signing keys, so that a node's agent can speak only for the pods
// that run there, and it publishes client documents and public keys.
package issuer

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/ratelimit"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// DefaultMintRate is how many credentials a second one pod may have signed.
const DefaultMintRate = 200

// Reviewer checks the tokens that Kubernetes binds to pods.
type Reviewer interface {
	// Review returns the pod that a token for audience is bound to, and the pod's node. A bad token gives an
	// *oauth.Error; any other error means that it could not be checked.
	Review(ctx context.Context, token, audience string) (pod resolve.PodID, node string, err error)
}

// Config is what an Issuer works from.
type Config struct {
	// Catalog must hold all that exists before the first request.
	Catalog *resolve.Catalog
	Pods    resolve.Pods
	// Tokens must name an agent as a living pod of the ServiceAccount names.Agent in Lanyard's namespace.
	Tokens Reviewer
	// Keys loads keyrings by resolve.Ref.KeySecret.
	Keys keys.Loader
	Log  *slog.Logger
	// Audit takes a line for each credential and each refusal. It is Log if nil.
	Audit *slog.Logger
	// MintRate is DefaultMintRate if zero.
	MintRate int
	// Now is time.Now if nil.
	Now func() time.Time
	// Draining, once closed, ends the agents' watches, which would otherwise hold up a shutdown.
	Draining <-chan struct{}
}

// Issuer is an http.Handler. It keeps no state, so any replica can answer any request.
type Issuer struct {
	Config
	signers *keys.Source
	mints   *ratelimit.Limiter
	lookups *ratelimit.Limiter
	watches sidecarWatches
	fetcher *fetch.Fetcher
	// base is the identity URL's path.
	base string
}

// New returns an Issuer.
func New(config Config) *Issuer {
	if config.Now == nil {
		config.Now = time.Now
	}
	config.Audit = cmp.Or(config.Audit, config.Log)
	i := &Issuer{
		Config:  config,
		fetcher: fetch.New(fetch.Options{}),
		signers: keys.NewSource(config.Keys),
		mints:   ratelimit.New(cmp.Or(config.MintRate, DefaultMintRate), "assertions a second for one pod"),
		lookups: ratelimit.New(sidecarRate, "requests a second to this route for one sidecar"),
		watches: sidecarWatches{byPod: map[string][]*context.CancelFunc{}},
	}
	if u, err := url.Parse(config.Catalog.Settings().IdentityURL); err == nil {
		i.base = u.Path
	}
	config.Catalog.Subscribe(i.forgetKeys)
	return i
}

// forgetKeys keeps no private key in memory whose object is gone.
func (i *Issuer) forgetKeys(changed []resolve.Ref) {
	for _, ref := range changed {
		if ref.Kind != v1alpha1.KindProtectedResource && i.Catalog.KeyPolicy(ref) == nil {
			i.signers.Forget(ref.KeySecret())
		}
	}
}

func (i *Issuer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	observed, r := telemetry.Begin(telemetry.Issuer, w, r)
	defer observed.End()
	w = observed
	observed.Name(r.URL.Path) // The default case renames what is no route.
	switch r.URL.Path {
	case issuerapi.PathIdentity:
		answer(i, w, r, i.identity)
	case issuerapi.PathCredentials:
		answer(i, w, r, i.credentials)
	case issuerapi.PathAttestation:
		answer(i, w, r, i.attestation)
	case issuerapi.PathAttesterKeys:
		answer(i, w, r, i.attesterKeys)
	case issuerapi.PathResources:
		answer(i, w, r, i.resources)
	case issuerapi.PathWatch:
		answer(i, w, r, i.watch)
	default:
		observed.Name("documents")
		if httpx.AllowMethod(w, r, http.MethodGet) {
			i.publish(w, r, i.belowBase(r.URL.Path))
		}
	}
}

// belowBase also accepts a path from which a gateway has taken the base already.
func (i *Issuer) belowBase(path string) string {
	if rest, ok := strings.CutPrefix(path, i.base+"/"); ok {
		return "/" + rest
	}
	return path
}

// answer serves one call of an agent.
func answer[Request, Response any](i *Issuer, w http.ResponseWriter, r *http.Request, handle func(*http.Request, Request) (Response, error)) {
	if !httpx.AllowMethod(w, r, http.MethodPost) {
		return
	}
	var request Request
	var response Response
	err := httpx.ReadJSON(r, &request)
	if err == nil {
		response, err = handle(r, request)
	}
	if err != nil {
		i.refuse(w, r, err, "endpoint", r.URL.Path)
		return
	}
	httpx.WriteJSON(w, http.StatusOK, response)
}
