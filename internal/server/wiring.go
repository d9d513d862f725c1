package server

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/limit"
	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/audit"
	"github.com/lanyard-oauth/lanyard/internal/server/authn"
	"github.com/lanyard-oauth/lanyard/internal/server/browser"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/consent"
	"github.com/lanyard-oauth/lanyard/internal/server/grant"
	"github.com/lanyard-oauth/lanyard/internal/server/holdings"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
	"github.com/lanyard-oauth/lanyard/internal/server/trusted"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// personRate is how often a second one person may cause a write.
const personRate = 50

// quotingCauses are those after whose text a refusal repeats the caller's own, to show it what to change.
var quotingCauses = []error{grant.ErrUnknownTarget, resolve.ErrOIDCAudience, grant.ErrScope, httpx.ErrRepeated, profile.ErrNotPrivate, profile.ErrNotAllowed}

// New returns a Server, which works in the background until ctx ends.
func New(ctx context.Context, config Config) (*Server, error) {
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Started.IsZero() {
		config.Started = config.Now()
	}
	state := records.Observe(config.Store)
	log := &audit.Log{Logger: cmp.Or(config.Audit, config.Log), Quoting: quotingCauses}
	signing := keysource.NewSigning(config.Keys)
	public := keysource.Public{Fetcher: config.Fetcher}
	finder := clients.Finder{Store: state, Fetcher: config.Fetcher, Signing: signing}
	tokens := token.Codec{Signing: signing, Opaque: token.Opaque{Signing: signing, Store: state}}
	issuers := trusted.Verifier{Keys: public}
	perPerson := limit.NewRate(personRate, "requests a second for one person")

	// What has ended.
	ended, err := watchEndings(ctx, config, state, signing, log)
	if err != nil {
		return nil, err
	}
	revoked := ended.revoked
	parties := revocation.Parties{Cutoffs: ended.cutoffs, Pods: config.Pods}
	subjects := revocation.Subjects{Clients: finder, Pods: config.Pods}
	trust := revocation.Trust{Removals: ended.removals}
	checker := &revocation.Checker{List: revoked, Parties: parties, Subjects: subjects, Trust: trust, Clients: finder, Lease: config.Lease}

	// Who is calling.
	challenges := &authn.Challenges{Signing: signing}
	admission := newAdmission(state, config.Rates)
	authenticator := &authn.Authenticator{
		Clients:      finder,
		Keys:         public,
		Parties:      parties,
		Instances:    authn.Instances{Keys: public, Parties: parties},
		Attestations: authn.Attestations{Keys: public, Secrets: config.Secrets, Parties: parties, Challenges: challenges},
		Challenges:   challenges,
		Admission:    admission,
	}

	registrar := clients.Registrar{Store: state, Secrets: config.Secrets, Signing: signing, Rate: admission.ForeignClient, Audit: log}

	// The grant types, and the pipeline that they share.
	codes := consent.Codes{Store: state}
	delegations := consent.Delegations{Store: state, Revoked: revoked, Trust: trust}
	rules := &grant.Policy{Subjects: subjects, Delegations: delegations}
	marker := revocation.Marker{Signing: signing, Subjects: subjects, Pods: config.Pods, Roster: ended.roster}
	minter := &grant.Minter{Store: state, Parties: parties, Marker: marker, Signing: signing, Fetcher: config.Fetcher}
	reader := &grant.Reader{Tokens: tokens, Trusted: issuers, Checker: checker, Parties: parties}
	code := &grant.AuthorizationCode{Codes: codes, Delegations: delegations, Tokens: tokens.Opaque, Checker: checker, Revoked: revoked, Store: state}
	refresh := &grant.RefreshToken{Tokens: tokens.Opaque, Checker: checker, Revoked: revoked, Policy: rules}
	exchange := &grant.TokenExchange{Reader: reader, Actors: grant.Actors{Reader: reader, Keys: public}, Refresh: refresh, Parties: parties}
	grantTypes := map[oauth.GrantType]grant.Type{
		oauth.GrantAuthorizationCode: code.Grant,
		oauth.GrantClientCredentials: grant.ClientCredentials,
		oauth.GrantJWTBearer:         grant.JWTBearer{Reader: reader}.Grant,
		oauth.GrantJWTDPoP:           grant.JWTBearer{Reader: reader}.DPoPGrant,
		oauth.GrantRefreshToken:      refresh.Grant,
		oauth.GrantTokenExchange:     exchange.Grant,
	}
	held := holdings.NewTable(cmp.Or(config.HoldingsBytes, holdings.DefaultBytes))
	pipeline := &grant.Pipeline{
		Holdings:     held,
		Policy:       rules,
		Minter:       minter,
		Tokens:       tokens,
		InstanceKeys: grant.InstanceKeys{Store: state},
		Store:        state,
		PersonRate:   perPerson,
		Audit:        log,
	}

	// The pages for people.
	if config.SignIn == nil {
		config.SignIn = browser.Providers{Fetcher: config.Fetcher, Secrets: config.Secrets, Trusted: issuers}
	}
	sessions := &browser.Sessions{Store: state, SignIn: config.SignIn, Trust: trust, Signing: signing, PersonRate: perPerson}
	pushes := browser.Pushes{Store: state, Signing: signing}
	consentPages := &browser.ConsentPages{
		Sessions:    sessions,
		Clients:     finder,
		Pushes:      pushes,
		Parties:     parties,
		Policy:      rules,
		Minter:      minter,
		Codes:       codes,
		Delegations: delegations,
	}
	delegationPages := &browser.DelegationPages{Sessions: sessions, Delegations: delegations, Revoked: revoked, Clients: finder}

	approvalRoute, approvalPages := wireApprovals(authenticator, tokens, checker, sessions, log)

	s := &Server{
		name:       config.Name,
		catalog:    config.Catalog,
		lease:      config.Lease,
		now:        config.Now,
		signing:    signing,
		challenges: challenges,
		audit:      log,
		site:       browser.NewSite(sessions, consentPages, delegationPages, approvalPages, log),
		publisher:  ended.publisher,
		inventory:  &holdings.Inventory{Table: held, Consents: delegations, Checker: checker, Store: state, Started: config.Started},
		routes: map[string]route{
			oauth.PathToken:       {method: http.MethodPost, serve: grant.NewEndpoint(authenticator, grantTypes, pipeline)},
			oauth.PathPush:        {method: http.MethodPost, serve: browser.NewPushEndpoint(authenticator, rules, pushes)},
			oauth.PathIntrospect:  {method: http.MethodPost, serve: newIntrospectionEndpoint(authenticator, tokens, checker, log)},
			oauth.PathRevoke:      {method: http.MethodPost, serve: newRevocationEndpoint(authenticator, tokens, revoked)},
			oauth.PathRebind:      {method: http.MethodPost, serve: newRebindEndpoint(authenticator, grant.Rebinder{Tokens: tokens, Checker: checker, Audit: log})},
			approval.Path:         approvalRoute,
			oauth.PathRegister:    {method: http.MethodPost, serve: registrar.Serve},
			oauth.PathChallenge:   {method: http.MethodPost, serve: authn.ServeChallenge},
			oauth.PathRevocations: {method: http.MethodGet, serve: ended.stream},
			oauth.PathJWKS:        {method: http.MethodGet, serve: serveKeys},
			pathOIDCDiscovery:     {method: http.MethodGet, serve: serveOIDCDiscovery},
			pathOIDCKeys:          {method: http.MethodGet, serve: serveOIDCKeys},
			pathMetadata:          {method: http.MethodGet, serve: serveMetadata},
		},
	}
	go s.keepPruning(ctx)
	return s, nil
}

func newAdmission(state store.Store, rates Rates) authn.Admission {
	return authn.Admission{
		Store:         state,
		Namespace:     limit.NewRate(cmp.Or(rates.Namespace, DefaultRates.Namespace), "requests a second for one namespace"),
		ForeignClient: limit.NewRate(cmp.Or(rates.ForeignClient, DefaultRates.ForeignClient), "requests a second for one foreign client"),
		Foreign:       limit.NewRate(cmp.Or(rates.Foreign, DefaultRates.Foreign), "requests a second for all foreign clients"),
	}
}
