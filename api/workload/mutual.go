package workload

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/pki/podcert"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/roundtrip"
)

const (
	// maxSwitches bounds how often one call changes between mutual and ordinary TLS, at a Service that has both kinds.
	maxSwitches = 8
	// maxPinnedRetries is how many more connections a call tries where it cannot go in clear. The next may reach another
	// replica, or one whose node agent is back.
	maxPinnedRetries = 4
	// While an injected proxy is rolled out, most replicas may know no TLS. A call then dials up to maxSearchDials times,
	// for at most searchTime, to find one that does. That many find one replica in 100 in all but one call of 25,000.
	maxSearchDials = 1024
	searchTime     = 10 * time.Second
	// namedTargetWait is how long a call whose token does not depend on its URL waits to learn what is at that URL.
	// If that fails, such calls do not ask for namedTargetPause.
	namedTargetWait  = 2 * time.Second
	namedTargetPause = 5 * time.Second
)

var errNoClearText = errors.New("the API has had an injected proxy, so it is not called in clear; to take that proxy away, first set mode: Audit")

// mutualState is what a Transport keeps for calls between Lanyard's own ends.
type mutualState struct {
	routes       *keptRoutes
	tokens       *keptTokens
	peers        *peers
	certificates *keptCertificates
	// pools is nil if the Transport cannot make connections of its own.
	pools *pools
	// noRoutesUntil is the end of a namedTargetPause.
	noRoutesUntil atomic.Pointer[time.Time]
}

func newMutualState(t *Transport) *mutualState {
	socket := t.socket
	m := &mutualState{
		routes:       newKeptRoutes(socket, t.Token.Client),
		tokens:       newKeptTokens(socket, t.Token),
		peers:        newPeers(),
		certificates: newKeptCertificates(socket),
	}
	connections := t.Connections
	if connections == nil {
		connections = connectionsLike(t.base())
	}
	if connections != nil {
		m.pools = newPools(connections)
	}
	return m
}

// routeOf returns the route of a request that may go by mutual TLS, or nil.
func (t *Transport) routeOf(r *http.Request, target uri.Location) (*route, error) {
	if t.mutual.pools == nil || t.proxied(r) {
		return nil, nil
	}
	find := t.mutual.routes.find
	if t.namesTarget() {
		find = t.mutual.findBriefly
	}
	found, err := find(r.Context(), target)
	switch {
	case isOutage(err):
		return nil, fmt.Errorf("getting a token and proof: %w", err)
	case err != nil: // The request for a token gets the refusal, in the server's words.
		return nil, nil
	case found == nil || !found.direct || found.ServedBy == "":
		return nil, nil
	}
	return found, nil
}

// findBriefly returns nil where the node agent is there but cannot tell the route, as when the issuer is away.
func (m *mutualState) findBriefly(ctx context.Context, target uri.Location) (*route, error) {
	if _, kept := m.routes.lookUp(target); kept != nil {
		return m.routes.find(ctx, target)
	}
	if until := m.noRoutesUntil.Load(); until != nil && time.Now().Before(*until) {
		return nil, nil
	}
	brief, cancel := context.WithTimeout(ctx, namedTargetWait)
	defer cancel()
	found, err := m.routes.ask(brief, target, true)
	switch {
	case errors.Is(err, errUnreachable) && brief.Err() == nil:
		return m.routes.find(ctx, target)
	case isOutage(err) && ctx.Err() == nil:
		m.noRoutesUntil.Store(new(time.Now().Add(namedTargetPause)))
		return nil, nil
	}
	return found, err
}

func (t *Transport) namesTarget() bool { return len(t.Token.Resource)+len(t.Token.Audience) > 0 }

// proxied reports whether Base would send a request through a proxy, which a connection of our own would go round.
func (t *Transport) proxied(r *http.Request) bool {
	base, ok := t.base().(*http.Transport)
	if !ok || base.Proxy == nil || t.Connections != nil {
		return false
	}
	proxy, err := base.Proxy(r)
	return proxy != nil || err != nil
}

// callDeclared sends a request to a resource that pods serve: by mutual TLS if the other end is Lanyard's, and otherwise
// through Base. It changes from one way to the other only after a failed handshake, when nothing has been sent.
func (t *Transport) callDeclared(r *http.Request, target uri.Location, to *route) (*http.Response, error) {
	peer := t.mutual.peers.of(to)
	pinned := peer.pinned.Load() && !to.Audit // Audit mode is how an API's proxy is taken away again.
	mutual := pinned || (!peer.resting() && (target.Scheme == "https" || peer.offersMutualTLS(r.Context(), t.base(), to)))
	var firstErr error
	var replicas search
	retried := false
	for switches := 0; ; {
		if !mutual && target.Scheme == "http" {
			if to.Audit {
				peer.pinned.Store(false)
			}
			return t.callOrdinary(r, target, to)
		}
		lent, body := lendBody(r)
		response, err := t.attempt(lent, target, to, peer, mutual)
		if err == nil {
			body.leave()
			if target.Scheme == "http" {
				peer.pin()
			}
			return response, nil
		}
		next := otherWay
		if mutual && target.Scheme == "http" {
			next = t.stepBeforeClearText(r.Context(), err, to, retried)
		}
		if pinned && next == otherWay {
			next = sameWay
			if !replicas.goesOn(err) {
				body.leave()
				return nil, fmt.Errorf("%w: %w", errNoClearText, err)
			}
		} else {
			switches++
		}
		if next == giveUp || (next == otherWay && !callsForOtherWay(err, peer, mutual)) || switches > maxSwitches || r.Context().Err() != nil {
			body.leave()
			if firstErr != nil && !mutual {
				err = fmt.Errorf("%w (after %w)", err, firstErr)
			}
			return nil, err
		}
		if !body.takeBack() { // An earlier try has read it, and was either refused or safe to repeat.
			again, rewindErr := roundtrip.Rewind(r)
			if rewindErr != nil {
				return nil, err
			}
			r = again
		}
		if next == sameWay {
			retried = true
			continue
		}
		if firstErr == nil {
			firstErr = err
		}
		mutual = !mutual
	}
}

func (t *Transport) attempt(r *http.Request, target uri.Location, to *route, peer *peer, mutual bool) (*http.Response, error) {
	if mutual {
		return t.callMutual(r, target, to, peer)
	}
	return t.callOrdinary(r, target, to)
}

// callOrdinary sends a request to a declared resource through Base.
func (t *Transport) callOrdinary(r *http.Request, target uri.Location, to *route) (*http.Response, error) {
	via := channel{transport: t.base()}
	if t.goesAsItIs(r, to, via) {
		return via.send(r, r.Body, nil)
	}
	return t.exchange(r, target, via)
}

// goesAsItIs reports whether a request is sent with no token, because that would displace its own Authorization header.
// An API in Audit mode still goes by that header, and may have no proxy yet.
func (t *Transport) goesAsItIs(r *http.Request, to *route, via channel) bool {
	return to.Audit && t.KeepAuthorization && len(r.Header["Authorization"]) > 0 && !via.carriesAuthorization
}

// callsForOtherWay reports whether an attempt failed in its handshake, in a way that the other kind of connection may
// not. It notes that for the next calls.
func callsForOtherWay(err error, peer *peer, mutual bool) bool {
	if !mutual {
		unverified, ok := errors.AsType[*tls.CertificateVerificationError](err)
		isPod := ok && len(unverified.UnverifiedCertificates) > 0 && podcert.Is(unverified.UnverifiedCertificates[0])
		if isPod {
			peer.endRest()
		}
		return isPod
	}
	failed, ok := errors.AsType[*handshakeError](err)
	if !ok || errors.Is(err, podcert.ErrNotServing) || errors.Is(err, podcert.ErrRevoked) {
		return false
	}
	if !failed.verified {
		peer.noteFailure()
	}
	return true
}

// callMutual sends a request by mutual TLS, with a certificate-bound token if it can have one. If the API refuses that
// and the node agent gives another, it sends the request again where that is safe.
func (t *Transport) callMutual(r *http.Request, target uri.Location, to *route, peer *peer) (*http.Response, error) {
	certificate, err := t.mutual.certificates.of(to.Client).current(r.Context())
	if err != nil {
		roundtrip.CloseBody(r.Body)
		return nil, &handshakeError{cause: err, verified: true}
	}
	token, err := t.boundToken(r.Context(), to, certificate, nil)
	if err != nil {
		roundtrip.CloseBody(r.Body)
		return nil, err
	}
	response, err := t.sendMutual(r, target, to, peer, token)
	if err != nil || token.value == "" || !refusesToken(response) {
		return response, err
	}
	// The node agent hears of the refusal even if this request cannot be repeated, for the sake of the next.
	next, err := t.boundToken(r.Context(), to, certificate, token)
	if err != nil || next.value == token.value || !idempotent(r) {
		return response, nil
	}
	if r, err = roundtrip.Rewind(r); err != nil {
		return response, nil
	}
	roundtrip.CloseBody(response.Body)
	return t.sendMutual(r, target, to, peer, next)
}

// boundToken returns the token for a call, which has no value if the call must use DPoP.
func (t *Transport) boundToken(ctx context.Context, to *route, certificate *Certificate, refused *boundToken) (*boundToken, error) {
	if !to.CertificateBound || t.Token.GrantType != "" || t.Token.MayAct != "" || t.Token.RequestedTokenType != "" {
		return &boundToken{certificate: certificate}, nil
	}
	options, err := callOptionsOf(ctx)
	if err != nil {
		return nil, err
	}
	query := tokenQuery{client: to.Client, callOptions: options}
	if !t.namesTarget() {
		query.resource = to.Resource
	}
	token, err := t.mutual.tokens.get(ctx, query, certificate, refused)
	if refusal, ok := errors.AsType[*Error](err); ok && to.Audit && refusal.Status < http.StatusInternalServerError {
		return &boundToken{certificate: certificate}, nil // The node agent then says whether to send the request as it is.
	}
	if err != nil {
		return nil, fmt.Errorf("getting a token: %w", err)
	}
	return token, nil
}

// sendMutual sends a request on a connection that presents the token's certificate.
func (t *Transport) sendMutual(r *http.Request, target uri.Location, to *route, peer *peer, token *boundToken) (*http.Response, error) {
	via := channel{transport: t.mutual.pools.get(t.mutual.certificates.of(to.Client).follow(), token.certificate, to), address: r.URL.Host}
	if target.Scheme == "http" && r.URL.Port() == "" {
		via.address = target.Host + ":80"
	}
	if t.KeepAuthorization && len(r.Header["Authorization"]) > 0 {
		var err error
		if via.carriesAuthorization, err = peer.isProxy(r.Context(), via, to); err != nil {
			roundtrip.CloseBody(r.Body)
			return nil, err
		}
	}
	if t.goesAsItIs(r, to, via) {
		return via.send(r, r.Body, nil)
	}
	if token.value == "" {
		return t.exchange(r, target, via)
	}
	out := via.prepare(r, r.Body)
	out.Header["Authorization"] = token.authorization
	delete(out.Header, "Dpop")
	return via.transport.RoundTrip(out)
}
