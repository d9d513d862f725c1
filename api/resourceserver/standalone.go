package resourceserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/follower"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

const (
	defaultReplayCapacity    = 1 << 20
	defaultUnknownCallerRate = 50
	minSessionKey            = 32
)

// Config configures [NewStandalone]. Issuer and Resource are required.
type Config struct {
	// Issuer is the authorization server's identifier, an https URL. Its keys are found through its metadata.
	Issuer string
	// CABundle, in PEM, replaces the system's authorities for every request that the Verifier makes.
	CABundle []byte
	// CAFile is in place of CABundle for authorities that rotate, as Lanyard's own does. Changes are followed within a
	// second. While it cannot be read or holds no certificate, the last ones serve.
	CAFile string

	// Resource is the API's identifier, and the aud of its tokens.
	Resource string
	// URLs are where else it is called. A proof must name one of these or Resource, or a path below. The name of a
	// Kubernetes Service stands for all its spellings under cluster.local.
	URLs []string
	// Scopes are those that its metadata lists.
	Scopes []string

	// Routes say what each request needs, as those of a ProtectedResource do. If there are any, a request that matches
	// none is refused. None can need approval.
	Routes []workload.Route
	// Mode is workload.ModeEnforce by default.
	Mode workload.Mode

	// AllowBearer accepts tokens that are bound to no key, but never an instance's.
	AllowBearer bool
	// Online asks the server about every request, and refuses while that is down. It needs Credentials.
	Online bool
	// Credentials are those with which the server is asked about a token. Without them only JWTs are accepted.
	Credentials *Credentials
	// UnknownCallerRate is how many times a second the server is asked for callers that have shown no good token
	// lately, so that they cannot use up what the server allows this API. The default is 50.
	UnknownCallerRate int
	// Attesters, if there are any, make every request need a client attestation by one of them.
	Attesters []Attester

	// SessionKey is a secret of at least 32 bytes that ties MCP sessions to their subjects. Set it if a session must hold at
	// another replica, or after a restart. The default is a random one.
	SessionKey []byte

	// MaxActors is the longest delegation chain that is accepted. The default, and the most, is 10.
	MaxActors int
	// ReplayCapacity is how many proofs are remembered, each for about a minute. One client may take half. The
	// default is 1,048,576.
	ReplayCapacity int
	// Log is told of faults on this side, and of no refusal. The default is slog.Default().
	Log *slog.Logger
}

func (c *Config) check() error {
	issuer, err := uri.Parse(c.Issuer)
	switch {
	case err != nil || issuer.Scheme != "https" || strings.ContainsAny(c.Issuer, "?#"):
		return errors.New("the Issuer must be an https URL with no query")
	case c.CAFile != "" && len(c.CABundle) > 0:
		return errors.New("set only one of CABundle and CAFile")
	case c.Online && c.Credentials == nil:
		return errors.New("to be Online it needs Credentials")
	case c.MaxActors < 0 || c.MaxActors > actor.MaxDepth:
		return fmt.Errorf("MaxActors must be from 1 to %d", actor.MaxDepth)
	case c.Mode != "" && c.Mode != workload.ModeEnforce && c.Mode != workload.ModeAudit:
		return errors.New("the Mode must be Enforce or Audit")
	case slices.ContainsFunc(c.Routes, func(r workload.Route) bool { return r.Approval != "" }):
		return errNoApprovals
	case len(c.SessionKey) > 0 && len(c.SessionKey) < minSessionKey:
		return fmt.Errorf("the SessionKey must have at least %d bytes", minSessionKey)
	case c.UnknownCallerRate < 0:
		return errors.New("UnknownCallerRate must be positive")
	case c.ReplayCapacity < 0:
		return errors.New("ReplayCapacity must be positive")
	}
	return nil
}

// NewStandalone returns a Verifier that needs no agent. It does not connect until it is used. From then until
// Close it follows the revocations of a server that publishes them.
//
// Proofs are remembered in memory, and so that a restart lets none be used again, those made before it are refused.
// Their dates are whole seconds, so NewStandalone returns when the next second begins.
func NewStandalone(config Config) (*Verifier, error) {
	s, err := newStandalone(config)
	if err != nil {
		return nil, fmt.Errorf("resourceserver: %w", err)
	}
	time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
	v := newVerifier(s, config.Log)
	if len(config.SessionKey) > 0 {
		v.ownSessionKey = slices.Clone(config.SessionKey)
	}
	return v, nil
}

type standalone struct {
	verifier    *verifier.Verifier
	resource    *verifier.Resource
	served      workload.Resource
	server      *server
	revocations *follower.Follower
}

func newStandalone(config Config) (*standalone, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	places, err := verifier.ParsePlaces(append([]string{config.Resource}, config.URLs...), "cluster.local")
	if err != nil {
		return nil, fmt.Errorf("the Resource and its URLs: %w", err)
	}
	routes, err := verdict.RouteTable(config.Routes)
	if err != nil {
		return nil, fmt.Errorf("config.Routes%w", err)
	}
	server, err := newServer(config)
	if err != nil {
		return nil, err
	}
	revocations := follower.New(config.Issuer, server.locateRevocations, cmp.Or(config.Log, slog.Default()))
	resource := &verifier.Resource{
		ID: config.Resource, Places: places, AllowBearer: config.AllowBearer, Online: config.Online, MaxDepth: config.MaxActors,
		Routes: routes, Audit: config.Mode == workload.ModeAudit,
		Issuer: config.Issuer, Keys: server.keys, Revocations: func() *follower.Follower { return revocations },
	}
	if config.Credentials != nil {
		resource.Introspect = server.introspect
	}
	for i, a := range config.Attesters {
		trusted, err := a.trusted(server)
		if err != nil {
			server.close()
			return nil, fmt.Errorf("config.Attesters[%d]: %w", i, err)
		}
		resource.Attesters = append(resource.Attesters, trusted)
	}
	return &standalone{
		verifier: verifier.New(verifier.NewReplay(cmp.Or(config.ReplayCapacity, defaultReplayCapacity), time.Now())),
		resource: resource, served: verdict.Resource(resource, config.Scopes), server: server, revocations: revocations,
	}, nil
}

func (s *standalone) close() {
	s.revocations.Close()
	s.server.close()
}

func (*standalone) certificate(string) (*podCertificate, error) { return nil, errNoCertificate }

func (*standalone) podRevoked(context.Context) bool { return false }

func (s *standalone) revoked(_ context.Context, handles []string, since string) (*workload.Revoked, error) {
	return verdict.Revoked([]*follower.Follower{s.revocations}, handles, since)
}

func (s *standalone) watchRevocations(ctx context.Context, cursor, since string) (*workload.RevocationNews, error) {
	ctx, cancel := context.WithTimeout(ctx, verdict.LongestWatch)
	defer cancel()
	return verdict.RevocationNews(ctx, []*follower.Follower{s.revocations}, cursor, since)
}

// watchResources waits for the server's keys to change, since nothing else does. It fetches none for its first answer.
func (s *standalone) watchResources(ctx context.Context, version string) (*workload.Resources, error) {
	const digest = "standalone"
	current := digest
	if version != "" {
		current = verdict.Version(ctx, digest, []*verifier.Resource{s.resource}, version)
	}
	if current == version {
		sleep(ctx, verdict.KeysInterval)
	}
	return &workload.Resources{Resources: []workload.Resource{s.served}, Version: current}, nil
}

func (s *standalone) revocationLag() time.Duration {
	lag, _ := s.revocations.Lag()
	return lag
}

func (s *standalone) resources(context.Context) ([]workload.Resource, error) {
	return []workload.Resource{s.served}, nil
}

func (s *standalone) verify(ctx context.Context, r Request) *workload.Verdict {
	request := verifier.Request{Method: r.Method, URL: r.URL, Header: r.Header, Certificate: r.Certificate}
	answer, _ := verdict.Judge(ctx, s.verifier, []*verifier.Resource{s.resource}, request, nil) // The verdict says all that is needed.
	return answer
}
