package resolve

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"net/url"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/fetch"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// HandOffWait is how long a hand-off may wait within a renewable delegation.
const HandOffWait = 30 * time.Minute

// Server is a resolved AuthorizationServer.
type Server struct {
	Ref    Ref
	Issuer string
	// DialURL stands in for Issuer when an agent connects.
	DialURL string
	// MTLSURL stands in for Issuer in mtls_endpoint_aliases.
	MTLSURL string
	// BasePaths are the paths of Issuer and MTLSURL, decoded and with no slash at the end.
	BasePaths []string
	// External is set, to how it is called, for a server that somebody else runs.
	External *fetch.Policy
	// ResourceParameter is how an external server is told a token's resource.
	ResourceParameter v1alpha1.ResourceParameter
	// KeyPolicy is nil for an external server.
	KeyPolicy *keys.Policy
	// Ephemeral is set if its store ends with its pod.
	Ephemeral bool
	// ValkeySecret names the Secret with the URL of its store, unless that is embedded.
	ValkeySecret string

	// DevUser is that of the Settings.
	DevUser string

	AccessTokenLifetime  time.Duration
	RefreshTokenLifetime time.Duration
	MaxDelegationDepth   int
	ClientProfiles       profile.Set
	RequireChallenge     bool
	// MACSecrets name the Secrets of all the attesters that use a MAC.
	MACSecrets []string
	// ClientCAs is nil if tls_client_auth is off.
	ClientCAs      *x509.CertPool
	TrustedIssuers []*TrustedIssuer
	// Documents are the prefixes of the client IDs that are fetched.
	Documents []*ForeignPolicy
	// Registration is nil if clients may not register.
	Registration *ForeignPolicy
	// InstanceProfiles are all those that an InstanceIssuer may assert.
	InstanceProfiles profile.Set

	namespaces labels.Selector
	owners     []resourceOwner
	reserved   []reservation
	clientIDs  clientIDs
}

type resourceOwner struct {
	namespace  string
	namespaces labels.Selector
	prefixes   []string
}

// faults keeps the first of a server's problems. A broken entry is left out, which allows less and never more, so
// that one typing error does not stop every token.
type faults struct{ first *Problem }

func (f *faults) ok(p *Problem) bool {
	if p != nil && f.first == nil {
		f.first = problem(p.Reason, "%s; until that is mended, what depends on it is refused", p.Message)
	}
	return p == nil
}

// resolveServer may return both a server and a problem.
func (c *Catalog) resolveServer(o *v1alpha1.AuthorizationServer) (*Server, *Problem) {
	s := &Server{
		Ref:                  Ref{Kind: v1alpha1.KindAuthorizationServer, Name: o.Name},
		Issuer:               c.serverIssuer(o),
		AccessTokenLifetime:  o.Spec.AccessTokenLifetime.Duration,
		RefreshTokenLifetime: o.Spec.RefreshTokenLifetime.Duration,
		DevUser:              c.settings.DevUser,
		MaxDelegationDepth:   int(o.Spec.MaxDelegationDepth),
		ClientProfiles:       profile.Registered(profile.Client),
	}
	if p := c.resolveServerURLs(s, o); p != nil {
		return nil, p
	}
	var f faults
	var p *Problem
	s.namespaces, p = selector("spec.namespaceSelector", o.Spec.NamespaceSelector)
	f.ok(p)
	if o.Spec.ClientProfiles != nil {
		_, p = profilesAt("spec.clientProfiles", o.Spec.ClientProfiles, profile.Client)
		f.ok(p)
		s.ClientProfiles = profile.Of(o.Spec.ClientProfiles...).UsableAt(profile.Client)
	}
	for n, owner := range o.Spec.ResourceOwners {
		if resolved, p := resolveOwner(fmt.Sprintf("spec.resourceOwners[%d]", n), owner); f.ok(p) {
			s.owners = append(s.owners, resolved)
		}
	}
	if o.Spec.External != nil {
		if p := s.resolveExternal(o.Spec.External, &f); p != nil {
			return nil, p
		}
		return s, f.first
	}

	s.KeyPolicy = keyPolicy(o.Spec.Signing, monthlyRotation, max(s.AccessTokenLifetime, HandOffWait))
	storage := cmp.Or(o.Spec.Storage, &v1alpha1.Storage{})
	s.Ephemeral = !c.settings.Local && storage.Valkey == nil && (storage.Embedded == nil || storage.Embedded.VolumeClaim == nil)
	if storage.Valkey != nil {
		s.ValkeySecret = string(storage.Valkey.SecretRef.Name)
		_, p = fetchPolicy("spec.storage.valkey", storage.Valkey.CABundle, fetch.Anywhere)
		f.ok(p)
	}
	if o.Spec.MTLS != nil && o.Spec.MTLS.ClientCAs != "" {
		var err error
		if s.ClientCAs, err = pki.Pool([]byte(o.Spec.MTLS.ClientCAs)); err != nil {
			f.ok(invalid("spec.mtls.clientCAs", err))
		}
	}
	for _, issuer := range sortedValues(c.issuers) {
		for _, entry := range issuer.profiles {
			s.InstanceProfiles = s.InstanceProfiles.With(entry.profiles...)
		}
	}
	c.reserveDeclared(s)
	s.resolveForeignClients(o.Spec.ForeignClients, &f)
	c.resolveServerAttesters(s, &f)
	s.RequireChallenge = o.Spec.RequireChallenge
	s.resolveTrustedIssuers(o.Spec.TrustedIssuers, &f)
	return s, f.first
}

func (c *Catalog) serverIssuer(o *v1alpha1.AuthorizationServer) string {
	return cmp.Or(string(o.Spec.Issuer), names.ServiceURL(names.ServerService(o.Name), c.settings.Namespace))
}

func (c *Catalog) resolveServerURLs(s *Server, o *v1alpha1.AuthorizationServer) *Problem {
	issuer, err := uri.Parse(s.Issuer)
	if err != nil {
		return invalid("spec.issuer", err)
	}
	for _, other := range c.servers {
		if rival := other.source; rival != o && c.serverIssuer(rival) == s.Issuer && older(rival, o) {
			return problem(v1alpha1.ReasonConflict, "spec.issuer: another AuthorizationServer has this issuer; each needs its own")
		}
	}
	if o.Spec.External != nil {
		return nil
	}
	service, path := names.ServiceURL(names.ServerService(o.Name), c.settings.Namespace), strings.TrimSuffix(issuer.Path, "/")
	s.DialURL, s.MTLSURL = service+path, fmt.Sprintf("%s:%d%s", service, names.ServerMTLS, path)
	if c.settings.Local {
		s.DialURL = s.Issuer
	}
	if o.Spec.MTLS != nil && o.Spec.MTLS.URL != "" {
		s.MTLSURL = string(o.Spec.MTLS.URL)
		if _, err := uri.Parse(s.MTLSURL); err != nil {
			return invalid("spec.mtls.url", err)
		}
	}
	for _, base := range []string{s.Issuer, s.MTLSURL} {
		if u, err := url.Parse(base); err == nil {
			s.BasePaths = append(s.BasePaths, strings.TrimSuffix(u.Path, "/"))
		}
	}
	return nil
}

// Hosts returns the names that the server's certificate must have.
func (s *Server) Hosts() []string {
	var hosts []string
	for _, raw := range []string{s.DialURL, s.Issuer, s.MTLSURL} {
		if u, err := url.Parse(raw); err == nil && u.Hostname() != "" {
			hosts = appendNew(hosts, strings.ToLower(u.Hostname()))
		}
	}
	return hosts
}

func (s *Server) warning() *Problem {
	if s.Ephemeral && s.Registration != nil {
		return problem(v1alpha1.ReasonEphemeralStorage, "registered clients are lost when the server's pod ends; set spec.storage.embedded.volumeClaim")
	}
	return nil
}

func resolveOwner(field string, o v1alpha1.ResourceOwner) (resourceOwner, *Problem) {
	owner := resourceOwner{namespace: string(o.Namespace)}
	for _, prefix := range o.Prefixes {
		if _, err := ownedPrefix(string(prefix), "a"); err != nil {
			return owner, invalid(field+".prefixes", err)
		}
		owner.prefixes = append(owner.prefixes, string(prefix))
	}
	var p *Problem
	owner.namespaces, p = selector(field+".namespaceSelector", o.NamespaceSelector)
	return owner, p
}

func ownedPrefix(template, namespace string) (uri.Location, error) {
	return uri.Parse(strings.ReplaceAll(template, "{namespace}", namespace))
}

// serverFor returns the server that a namespaced object names, if its namespace may use it.
func (c *Catalog) serverFor(name v1alpha1.ObjectName, ns *namespace) (*Server, *Problem) {
	if ns.labels == nil {
		return nil, problem(v1alpha1.ReasonDependencyMissing, "the namespace %s is not known yet", ns.name)
	}
	entry := c.servers[string(name)]
	if entry == nil || entry.value == nil {
		return nil, absent("spec.authorizationServer", v1alpha1.KindAuthorizationServer, string(name), entry != nil)
	}
	if !entry.value.namespaces.Matches(ns.labels) {
		return nil, problem(v1alpha1.ReasonNotAllowed,
			"spec.authorizationServer: the namespaceSelector of AuthorizationServer %s does not select this namespace; ask an administrator", name)
	}
	return entry.value, nil
}
