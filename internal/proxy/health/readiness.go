// Package health decides whether a proxy is ready and who may read its metrics, and looks after the app behind an injected
// one: its port and its probes.
package health

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
)

// askTimeout keeps a check within the second that the kubelet gives a probe by default.
const askTimeout = 500 * time.Millisecond

// Why a proxy is not ready.
var (
	ErrNoSocket   = errors.New("there is no socket: mount a csi volume with the driver " + names.Driver + " in the proxy's container")
	ErrNoAnswer   = errors.New("the node agent has not said who this pod is yet")
	ErrNoClient   = errors.New("no OAuthClient selects this pod: check its serviceAccountName against spec.workload of the OAuthClient")
	ErrWhichOne   = errors.New("several OAuthClients select this pod at each of its servers: name one in the annotation lanyard.dev/client, or with --client")
	ErrNoResource = errors.New("this pod serves no Ready ProtectedResource: create one whose servedBy names the pod's OAuthClient, " +
		"with mode: Audit if it has callers already")
	ErrNoApp    = errors.New("the app does not listen yet")
	ErrBypassed = errors.New("the resource is in Enforce mode, and the app can be reached round the proxy on the pod's address, " +
		"where any pod can call it with no token and a forged Lanyard-Subject: " +
		`have it listen on 127.0.0.1 alone, or close its port with a NetworkPolicy and set the annotation lanyard.dev/network-policy: "true"`)
)

// Config says what a proxy needs in order to work.
type Config struct {
	// Socket must not wait for a node agent that is away.
	Socket            *workload.Client
	Outbound, Inbound bool
	// Client and Resource are those that the proxy was told to use, if any.
	Client, Resource string
	// App is the port of the app behind an injected proxy. It is nil for any other.
	App *AppPort
	// NetworkPolicy says that callers cannot reach that port.
	NetworkPolicy bool
	Log           *slog.Logger
}

// Readiness judges a proxy. It is safe for concurrent use.
//
// A proxy becomes ready only when all is well, so a mistake halts a rollout. After that, only having nothing to serve makes
// it unready. Any other fault would strike all replicas at once, and emptying their Service would mend nothing.
type Readiness struct {
	config Config
	// wasBypassed is what the last check found. A scrape reads it without waiting for a check.
	wasBypassed atomic.Bool

	mu       sync.Mutex // covers the fields below, and is held for a whole check
	known    *standing  // the node agent's last answer, which stands while it or the issuer is away
	wasReady bool
	logged   string
	warned   bool // the log has said that the app is exposed
}

// standing is what the node agent has said of the pod.
type standing struct {
	cannotCall, cannotServe error
	// blocked says why the requests at some path cannot be verified.
	blocked  error
	enforces bool
}

// NewReadiness returns the Readiness of a proxy that has not been ready yet.
func NewReadiness(config Config) *Readiness { return &Readiness{config: config} }

// Check returns why the proxy is not ready, or nil.
func (r *Readiness) Check(ctx context.Context) error {
	_, err := r.judge(ctx)
	return err
}

// ServeHTTP answers with a names.ProxyStatus. A problem can name resources and clients, so it is told only at localhost.
func (r *Readiness) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	status, _ := r.judge(request.Context())
	if status.Problem != "" && !httpx.AtLocalhost(request) {
		status.Problem = "the proxy cannot do its work, and its log says why"
	}
	httpx.WriteJSON(w, http.StatusOK, status)
}

// Metrics returns the gauge that says whether an enforcing proxy could be bypassed at the last check. Readiness
// does not show that.
func (r *Readiness) Metrics() prometheus.Collector {
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "lanyard_proxy_bypassable", Help: "1 while a resource is in Enforce mode and its app can be reached round the proxy.",
	}, func() float64 {
		if r.wasBypassed.Load() {
			return 1
		}
		return 0
	})
}

// judge returns the proxy's status, and why it is not ready. It logs each change, since the kubelet shows no probe's answer.
func (r *Readiness) judge(ctx context.Context) (status names.ProxyStatus, unready error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	answer, problem := r.ask(ctx)
	if problem == nil {
		r.known = &answer
	}
	if r.known != nil {
		problem = r.problem()
		status.AppExposed = r.config.App != nil && r.config.App.state() == exposed
		status.Bypassed = r.bypassed()
	}
	if status.AppExposed && !status.Bypassed && !r.warned {
		r.warned = true
		r.config.Log.WarnContext(ctx, "the app has its port on the pod's address, so calls by that number do not pass the proxy and are not logged: "+
			"give each Service a targetPort that is the port's name, or have the app listen on 127.0.0.1 alone", "port", r.config.App.loopback.Port())
	}
	if status.Bypassed && !r.wasBypassed.Load() { // No other problem may hide this one.
		r.config.Log.ErrorContext(ctx, ErrBypassed.Error(), "port", r.config.App.loopback.Port())
	}
	r.wasBypassed.Store(status.Bypassed)
	if problem == nil {
		r.wasReady = true
	} else {
		status.Problem = problem.Error()
	}
	if !r.wasReady || r.known.cannotServe != nil {
		unready = problem
	}
	if status.Problem != r.logged {
		r.logged = status.Problem
		if problem == nil {
			r.config.Log.InfoContext(ctx, "the proxy is ready")
		} else {
			r.config.Log.WarnContext(ctx, "the proxy cannot do its work", "ready", unready == nil, "reason", status.Problem)
		}
	}
	return status, unready
}

func (r *Readiness) problem() error {
	switch app := r.config.App; {
	case r.known.cannotServe != nil:
		return r.known.cannotServe
	case r.known.cannotCall != nil:
		return r.known.cannotCall
	case r.known.blocked != nil:
		return r.known.blocked
	case app != nil && app.state() == awaited:
		return fmt.Errorf("%w on %s", ErrNoApp, app.loopback)
	case r.bypassed():
		return ErrBypassed
	}
	return nil
}

func (r *Readiness) bypassed() bool {
	return r.known.enforces && !r.config.NetworkPolicy && r.config.App != nil && r.config.App.state() == exposed
}

// ask returns the pod's standing, or why the node agent cannot tell now.
func (r *Readiness) ask(ctx context.Context) (standing, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	identity, err := r.config.Socket.Identity(ctx)
	switch {
	case proxy.IsRefusal(err):
		return r.unable(err), nil
	case errors.Is(err, fs.ErrNotExist):
		return standing{}, ErrNoSocket
	case errors.Is(err, context.DeadlineExceeded): // The node agent holds the request until it knows.
		return standing{}, fmt.Errorf("%w: it is probably waiting for the issuer, which is down or cannot be reached from this node", ErrNoAnswer)
	case err != nil:
		return standing{}, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	case len(identity.Clients) == 0:
		return r.unable(fmt.Errorf("%w; the pod is %s", ErrNoClient, identity.Subject)), nil
	}
	var s standing
	if r.config.Outbound {
		s.cannotCall = callProblem(identity.Clients, r.config.Client)
	}
	if !r.config.Inbound {
		return s, nil
	}
	served, err := r.config.Socket.Resources(ctx)
	if err != nil {
		return standing{}, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	s.readResources(served, r.config.Resource)
	return s, nil
}

// unable returns the standing of a pod that can neither call nor serve.
func (r *Readiness) unable(cause error) standing {
	if r.config.Inbound {
		return standing{cannotServe: cause}
	}
	return standing{cannotCall: cause}
}

// callProblem returns why a pod cannot call as the client of that name. If name is empty, each call goes as the client
// that is alone at its resource's server, so the pod needs at least one such, and all of them usable.
func callProblem(clients []workload.ClientIdentity, name string) error {
	callers := issuerapi.AloneAtServer(clients, func(c workload.ClientIdentity) string { return c.AuthorizationServer })
	if name != "" {
		at := slices.IndexFunc(clients, func(c workload.ClientIdentity) bool { return c.Name == name })
		if at < 0 {
			return fmt.Errorf("the OAuthClient %s does not select this pod", name)
		}
		callers = clients[at : at+1]
	}
	if len(callers) == 0 {
		return ErrWhichOne
	}
	for _, c := range callers {
		if c.Refusal != nil {
			return c.Refusal
		}
	}
	return nil
}
