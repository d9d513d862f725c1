// Package resourceserver protects an HTTP API with Lanyard's tokens, or those of any server that follows RFC 9068 or
// RFC 7662. It checks the token, its DPoP proof or certificate, and its delegation chain.
//
// In a pod with Lanyard's volume it needs no configuration:
//
//	verifier := resourceserver.New(resourceserver.Options{})
//	verifier.ListenAndServe(":8080", verifier.Protect(mux))
//
// Anywhere else, use [NewStandalone].
package resourceserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// Verifier checks requests. It is safe for concurrent use.
type Verifier struct {
	backend backend
	tables  *tables
	watcher *watcher
	// stop ends the goroutines that keep the two above fresh.
	stop context.CancelFunc
	log  *slog.Logger
	// ownSessionKey binds sessions if the backend has no key for that.
	ownSessionKey []byte
	streams       streamSessions
	unready       atomic.Bool // the last call of Ready failed
	// tlsPorts has a key for each local port at which the pod's certificate is served.
	tlsPorts            sync.Map
	certificateWarnings rate.Sometimes
}

func newVerifier(b backend, log *slog.Logger) *Verifier {
	log = cmp.Or(log, slog.Default())
	life, stop := context.WithCancel(context.Background())
	return &Verifier{
		backend: b, tables: newTables(life, b), watcher: newWatcher(life, b, log), stop: stop, log: log,
		certificateWarnings: rate.Sometimes{Interval: time.Minute},
		ownSessionKey:       []byte(rand.Text()),
	}
}

// backend verifies requests, either through the socket or in this process.
type backend interface {
	verify(ctx context.Context, r Request) *workload.Verdict
	resources(ctx context.Context) ([]workload.Resource, error)
	// watchResources waits until the resources have another version, or for some seconds.
	watchResources(ctx context.Context, version string) (*workload.Resources, error)
	// approval asks whether a person has approved a call, and uses that approval up.
	approval(ctx context.Context, r workload.ApprovalRequest) (approval.Answer, error)
	revocationSource
	// certificate returns the pod's certificate for an OAuthClient, and keeps it fresh from then on.
	certificate(client string) (*podCertificate, error)
	revocationLag() time.Duration
	podRevoked(ctx context.Context) bool
	close()
}

// RevocationLag returns for how long a standalone Verifier has had no news of the server's revocations. A sound stream
// keeps it under 15 seconds, so export it as a metric and alert above that. It is zero if the server has no stream, and
// in a pod, where the node agent has the metric.
func (v *Verifier) RevocationLag() time.Duration { return v.backend.revocationLag() }

// ErrPodRevoked is the error of [Verifier.Ready].
var ErrPodRevoked = errors.New("an InstanceRevocation names this pod")

// Ready returns [ErrPodRevoked] while this pod is revoked, and otherwise nil. Have the pod's readiness probe fail with
// it, so that the pod leaves its Service. While the node agent or the issuer is away, the last answer stands: their
// outage must not take every replica down. It returns within half a second. A standalone Verifier is always ready.
func (v *Verifier) Ready(ctx context.Context) error {
	revoked := v.backend.podRevoked(ctx)
	v.unready.Store(revoked)
	if revoked {
		return ErrPodRevoked
	}
	return nil
}

// Unready reports whether the last call of [Verifier.Ready] failed. A Service steers only new connections, so meanwhile
// each answer should end its connection, as those of [Verifier.Protect] do.
func (v *Verifier) Unready() bool { return v.unready.Load() }

// Close releases the Verifier's connections and goroutines. It then learns of no more revocations.
func (v *Verifier) Close() {
	v.stop()
	v.backend.close()
}

// Request is what is verified of an HTTP request.
type Request struct {
	Method string
	// URL is the request's, or its path alone, as the caller sent it. A proof is compared with the resource's
	// declared URLs, and the path picks the resource. The host never does.
	URL    string
	Header http.Header
	// Certificate is the one whose key the caller proved in the TLS handshake, if any. It need not have a chain.
	Certificate *x509.Certificate
	// Body returns the body, or more than limit bytes of it, and may be called again with a higher limit. It is used
	// only where a route has a tool or approval, or a form could name another method. Without it, a request needs all that any tool at its path needs, and
	// cannot be approved.
	Body func(limit int) ([]byte, error)

	// received is the request that RequestOf described, whose body can be guarded as it streams.
	received *http.Request
	// tokenOnly is set once the routes are applied in this process.
	tokenOnly bool
}

// RequestOf describes a request that a server has received. It reads no forwarding header, and is not misled by
// [http.StripPrefix]. If the body has to be read, r.Body is replaced by one that gives the same bytes.
func RequestOf(r *http.Request) Request {
	request := Request{Method: r.Method, URL: cmp.Or(r.RequestURI, r.URL.RequestURI()), Header: r.Header, received: r}
	request.Body = func(limit int) ([]byte, error) { return peekBody(r, limit) }
	// A Host that is more or less than a host and port would change the path, so it is left out.
	if origin, _ := verifier.SplitTarget("http://" + r.Host); origin == "http://"+r.Host && strings.HasPrefix(request.URL, "/") {
		request.URL = origin + request.URL
	}
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		request.Certificate = r.TLS.PeerCertificates[0]
	}
	return request
}

// Verify checks a request and uses up its DPoP proof, so a second call for such a request fails. Its error is always
// an [*Error]. It applies the resource's routes, but returns either a caller or an error, even on a public route or in
// Audit mode. [Verifier.Decide] heeds those too.
func (v *Verifier) Verify(ctx context.Context, r Request, requirements ...Requirement) (*Caller, error) {
	d := v.decide(ctx, r, true, requirements)
	if d.Refusal != nil {
		return nil, d.Refusal
	}
	return d.Caller(), nil
}

// tokenOf returns the token of a request that has been verified, and so has one after its scheme.
func tokenOf(header http.Header) string {
	_, token, _ := strings.Cut(header.Get("Authorization"), " ")
	return strings.Trim(token, " \t")
}

// Protect passes on to next only the requests that verify and meet the requirements, with their [Caller] in the
// context. It answers requests for the resource's metadata itself. It may be nested, to ask more on some routes: a
// request is verified once. If its token is revoked while it is open, it is ended as [Caller.Serve] describes.
//
// It applies the resource's routes and mode. A request has no Caller on a public route, or if only Audit mode lets it pass.
//
// It ties an MCP session to the subject, client and actors that began it. Anybody else gets 404, and so does a request
// that lacks a scope of the first one. Callers see the session's ID with a tag, and next sees it without.
func (v *Verifier) Protect(next http.Handler, requirements ...Requirement) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if v.Unready() && r.Header.Get("Upgrade") == "" {
			w.Header().Set("Connection", "close")
		}
		if r.URL.Path == MetadataPath || strings.HasPrefix(r.URL.Path, MetadataPath+"/") {
			v.ServeMetadata(w, r)
			return
		}
		d, handler, logged := v.decideOnce(r, next, requirements)
		if !d.Serves() {
			AllowReading(w, r)
			WriteError(w, d.Refusal)
			return
		}
		if caller := d.Caller(); caller != nil {
			caller.Serve(w, r, handler)
			return
		}
		if d.Refusal != nil && !logged {
			v.log.InfoContext(r.Context(), "would have refused a request", "method", r.Method, "from", r.RemoteAddr, "decision", d)
			r = r.WithContext(context.WithValue(NewContext(r.Context(), nil), auditedKey{v}, d))
		}
		handler.ServeHTTP(w, r)
	})
}

// auditedKey marks a request that a Verifier has let pass only because of Audit mode.
type auditedKey struct{ by *Verifier }

// decideOnce decides on a request, and builds on what an outer Protect has found. It returns the handler to serve it
// with, and whether the outer one has logged the request's refusal.
func (v *Verifier) decideOnce(r *http.Request, next http.Handler, requirements []Requirement) (d Decision, handler http.Handler, logged bool) {
	if d, found := r.Context().Value(auditedKey{v}).(Decision); found {
		return d, next, true
	}
	caller, nested := v.verifiedCaller(r)
	if !nested {
		request := RequestOf(r)
		d = v.Decide(r.Context(), request, requirements...)
		v.ExplainMissingToken(d, request.URL, r.TLS)
		handler = v.sessionBoundBy(rightsBinder{verifier: v}, r, &d).around(r, next)
		return d, handler, false
	}
	d = Decision{Resource: caller.Resource, Audit: caller.verified.audit, sender: caller}
	d.Refusal, _ = errors.AsType[*Error](caller.Check(requirements...))
	return d, next, false
}

// verifiedCaller returns the caller of a request that this Verifier has passed already.
func (v *Verifier) verifiedCaller(r *http.Request) (*Caller, bool) {
	if caller, found := FromContext(r.Context()); found && caller.verified != nil && caller.verified.by == v {
		if _, token, _ := verifier.Credentials(r.Header); token == caller.Token() {
			return caller, true
		}
	}
	return nil, false
}
