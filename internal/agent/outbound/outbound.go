// Package outbound prepares a pod's calls to APIs, from its routes, its tokens and its keys.
package outbound

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/routes"
	"github.com/lanyard-oauth/lanyard/internal/agent/tokens"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// errAudited means that a call gets no token for a resource in Audit mode, and so is sent as it is.
var errAudited = errors.New("no token for a resource in Audit mode")

// Calls prepares the calls of one pod.
type Calls struct {
	Pod    *identity.Pod
	Routes *routes.Finder
	Tokens *tokens.Source
	Prover *identity.Prover
}

// Request describes one call.
type Request struct {
	// Proof is what the DPoP proof says, and Target is its parsed URL.
	Proof  dpop.Request
	Target uri.Location
	// Token says which token to get, if Proof has none. Unless it names a target, it is for the resource at Target.
	Token tokens.Request
	// Challenge is the API's latest attestation challenge (ABCA 6.2).
	Challenge string
	// RefusedAttestation is an attestation that the API found too old (ABCA 7.4).
	RefusedAttestation string
}

// Headers returns the headers that authenticate one call.
func (o *Calls) Headers(ctx context.Context, c identity.Client, r Request) (*workload.Headers, error) {
	holder := c
	headers := &workload.Headers{}
	if r.Proof.AccessToken == "" {
		token, err := o.token(ctx, c, r)
		if errors.Is(err, errAudited) {
			return &workload.Headers{}, nil
		}
		if err != nil {
			return nil, err
		}
		r.Proof.AccessToken = token.AccessToken
		headers.RevocationHandle = token.RevocationHandle
		holder = o.Tokens.Holder(c, r.Token)
	}
	headers.Authorization = oauth.SchemeDPoP + " " + r.Proof.AccessToken
	var err error
	if headers.Attestation, headers.AttestationPoP, err = o.attestation(ctx, c, r); err != nil {
		return nil, err
	}
	headers.DPoP, err = o.Prover.Proof(holder, r.Proof)
	return headers, err
}

// token gets the token for a call. A resource that has no rule for the client goes by the URL's own prefix, so that
// the server refuses and records the request.
func (o *Calls) token(ctx context.Context, c identity.Client, r Request) (*workload.Token, error) {
	if r.Token.HasTarget() {
		return o.Tokens.Token(ctx, c, r.Token)
	}
	route, err := o.Routes.Find(ctx, c, r.Target)
	if err != nil {
		return nil, err
	}
	if route.Audit && route.Closed() {
		return nil, errAudited
	}
	if route.NotReady {
		return nil, notReadyAt(r.Target)
	}
	token, err := o.Tokens.Token(ctx, c, r.Token.WithResource(route.Resource))
	if route.Audit && upstream.Refused(err) {
		return nil, errAudited
	}
	return token, err
}

// attestation returns an attestation and its PoP if the resource at a call's URL has attesters. The pod may name the
// resource itself or bring its token, so it is no error here if no route is found.
func (o *Calls) attestation(ctx context.Context, c identity.Client, r Request) (attestation, pop string, err error) {
	if !c.Attested { // The issuer is not troubled for a client that could not attest anyway.
		if route := o.Routes.Peek(c, r.Target); route.Attested {
			err = oauth.Errorf(oauth.UnauthorizedClient,
				"%s needs a client attestation: add a ClientAttester that it accepts, such as default, to spec.attesters of OAuthClient %s", route.Resource, c.Name)
		}
		return "", "", err
	}
	route, _ := o.Routes.Find(ctx, c, r.Target)
	if !route.Attested {
		return "", "", nil
	}
	maxAge := identity.AnyAge
	if last := c.Key.Attestation(); last != nil && last.JWT == r.RefusedAttestation {
		maxAge = time.Second // Dates are in whole seconds, so a new one would be no fresher before then.
	}
	current, err := o.Prover.Attestation(ctx, c, maxAge)
	if err != nil {
		return "", "", err
	}
	pop, err = o.Prover.PoP(c, route.Resource, r.Challenge)
	return current.JWT, pop, err
}

// Locate names the resource at a URL. It refuses if that is closed to the client, since the pod may neither learn the
// identifier nor take the URL for an undeclared one. In Audit mode it may do just that. If the pod has not named
// the client, the answer does not extend to the resources of its other servers.
func (o *Calls) Locate(ctx context.Context, c identity.Client, named bool, target uri.Location) (workload.Location, error) {
	found, err := o.Routes.Locate(ctx, c, target)
	switch {
	case err != nil || found.Resource == "":
		return workload.Location{}, err
	case found.Audit && found.Closed():
		return workload.Location{}, nil
	case found.NotReady:
		return workload.Location{}, notReadyAt(target)
	case found.Closed():
		// A proxy that is refused here asks for no token, so this request puts the attempt in the server's audit log.
		ctx, cancel := context.WithTimeout(ctx, upstream.BriefWait)
		defer cancel()
		_, _ = o.Tokens.Token(ctx, c, tokens.OwnTokenRequest(found.Resource))
		return workload.Location{}, oauth.Errorf(oauth.InvalidTarget, "the ProtectedResource at %.200s has no access rule for this client", target)
	}
	var rivals []identity.Client
	if !named {
		rivals = slices.DeleteFunc(o.usableByServer(), func(other identity.Client) bool { return other.Name == c.Name })
	}
	extent := o.Routes.ExtentOf(c, rivals, target, found)
	return workload.Location{
		Client:         c.Name,
		Resource:       found.Resource,
		Audit:          found.Audit,
		Origin:         found.At.Origin(),
		Path:           found.Path,
		ServedBy:       strings.Join(found.ServedBy, " "),
		RevokedServers: strings.Join(found.RevokedServers, " "),
		// An attestation's PoP is signed for each call, and for the DPoP key. Another cluster does not know the pod's CA.
		CertificateBound: c.Server.MTLSDialURL != "" && !found.Attested && c.ClusterOf(found.Resource) == nil,
		Within:           extent.Within,
		KeepMillis:       extent.For.Milliseconds(),
	}, nil
}

// notReadyAt returns the refusal of a URL whose resource is not Ready. Only an edit mends that, so nobody waits for it.
func notReadyAt(target uri.Location) error {
	return oauth.Errorf(workload.CodeResourceNotReady, "the ProtectedResource at %.200s is not Ready; its status tells its owner why", target).
		WithStatus(http.StatusServiceUnavailable)
}
