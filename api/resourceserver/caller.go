package resourceserver

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/subagent"
	"github.com/lanyard-oauth/lanyard/internal/verdict"
	"github.com/lanyard-oauth/lanyard/internal/verifier"
)

// Caller says who sent a verified request, and for whom. Printing one does not show its token.
type Caller struct {
	// Subject is the one whose rights are used: a user, or the calling pod itself.
	Subject Party
	// Actors act for Subject. The first sent the request, and each was called by the next. A subject that acts for
	// itself has none.
	Actors []Party
	// Client is the application. All of its instances share it, so it does not say who acts.
	Client Client
	Scopes []string
	// Resource is the identifier of the resource that the request is for.
	Resource string
	// Expiry is the token's. It is zero if the server named none.
	Expiry time.Time

	verified *verified
}

type verified struct {
	by    *Verifier
	token *string // fmt follows one pointer for a verb that does not fit, but not two
	// audit is set if the resource is in Audit mode.
	audit bool
	*judgment
}

// Party is a subject or an actor. Issuer and ID together identify it.
type Party struct {
	Issuer   string
	ID       string
	Profiles Profiles
}

// SubAgent returns the ID of the pod and the name, if the party is a named sub-agent. Otherwise it returns the party's
// own ID and no name. The name is the pod's own word: use it to refuse or to log, and allow by the pod.
func (p Party) SubAgent() (pod, name string) { return subagent.Split(p.ID) }

// Client is an OAuth client.
type Client struct {
	ID       string
	Profiles Profiles
}

// Profiles say what kind of thing a party is, such as "user", "service", "ai_agent" or "client_instance". None
// implies another, and a party without any is unclassified.
type Profiles []string

// Has reports whether the profile is among them. Letter case is ignored.
func (p Profiles) Has(name string) bool { return profile.Set(p).Has(name) }

// callerOf returns a Caller that shares nothing which a handler can change with the verdict, since that may be kept.
func callerOf(j *judgment, token string, by *Verifier) *Caller {
	v := j.verdict
	c := &Caller{
		Subject:  Party{Issuer: v.Issuer, ID: v.Subject, Profiles: strings.Fields(v.SubjectProfile)},
		Client:   Client{ID: v.ClientID, Profiles: strings.Fields(v.ClientProfile)},
		Scopes:   strings.Fields(v.Scope),
		Resource: v.Resource, verified: &verified{by: by, token: &token, judgment: j},
	}
	if v.Expiry != 0 {
		c.Expiry = time.Unix(v.Expiry, 0)
	}
	for _, a := range v.Actors {
		c.Actors = append(c.Actors, Party{Issuer: a.Issuer, ID: a.Subject, Profiles: strings.Fields(a.Profile)})
	}
	return c
}

// Delegated reports whether the request was sent for somebody else.
func (c *Caller) Delegated() bool { return len(c.Actors) > 0 }

// Actor returns who sent the request: the first of Actors, or else Subject.
func (c *Caller) Actor() Party {
	if c.Delegated() {
		return c.Actors[0]
	}
	return c.Subject
}

// Involves reports whether the client, the subject or any actor has a profile, such as "ai_agent". Use it to refuse: an
// OAuthClient declares its own profiles, and those of earlier actors' clients are not in the token.
func (c *Caller) Involves(profile string) bool {
	has := func(p Party) bool { return p.Profiles.Has(profile) }
	return c.Client.Profiles.Has(profile) || has(c.Subject) || slices.ContainsFunc(c.Actors, has)
}

// HasScope reports whether the token has the scope.
func (c *Caller) HasScope(scope string) bool { return slices.Contains(c.Scopes, scope) }

// Token returns the access token, to be exchanged when calling another API for this caller. Keep it out of logs.
func (c *Caller) Token() string {
	if c.verified == nil {
		return ""
	}
	return *c.verified.token
}

// Claim returns the JSON of a claim that has no field here, such as jti, or nil if the token lacks it.
func (c *Caller) Claim(name string) json.RawMessage {
	if c.verified == nil {
		return nil
	}
	return slices.Clone(c.verified.verdict.Claims[name])
}

// Check returns an [*Error] for the first requirement that the caller does not meet.
func (c *Caller) Check(requirements ...Requirement) error {
	challenge := verifier.Challenge{Scheme: oauth.SchemeDPoP}
	if c.verified != nil {
		challenge = verifier.Challenge{Scheme: c.verified.verdict.TokenType, MetadataURL: c.verified.verdict.ResourceMetadata}
	}
	for _, r := range requirements {
		if refusal := challenge.CheckScopes(c.Scopes, r.scopes); refusal != nil {
			return errorOf(verdict.Refused(refusal))
		}
		if r.policy == nil {
			continue
		}
		if err := r.policy(c); err != nil {
			// The caller may be a stranger, and learns nothing of the policy (Actor Profile 8).
			refusal := errorOf(verdict.Refused(challenge.Refuse(oauth.Errorf(oauth.ActorUnauthorized, "this actor may not do that for this subject"))))
			refusal.cause = err
			return refusal
		}
	}
	return nil
}

// Requirement is something asked of a caller beyond a good token.
type Requirement struct {
	scopes []string
	policy func(*Caller) error
}

// Scopes requires all of the scopes. A token that lacks one gets 403 insufficient_scope.
func Scopes(scopes ...string) Requirement { return Requirement{scopes: slices.Clone(scopes)} }

// ActorPolicy has allow decide on the caller's subject and actors. An error gives 403 actor_unauthorized, and its
// text is not sent. It panics if allow is nil.
func ActorPolicy(allow func(*Caller) error) Requirement {
	if allow == nil {
		panic("resourceserver: ActorPolicy needs a function")
	}
	return Requirement{policy: allow}
}

type contextKey struct{}

// NewContext returns a context that carries the caller, as [Verifier.Protect] makes one. Tests of handlers need it.
func NewContext(ctx context.Context, c *Caller) context.Context {
	return context.WithValue(ctx, contextKey{}, c)
}

// FromContext returns the caller of a request that [Verifier.Protect] has passed.
//
// The MCP Go SDK gives a tool the context of its session's first request, unless the server is Stateless. That caller has
// the right subject, client and actors, but its token may have expired, and it lacks any scope that was gained since.
func FromContext(ctx context.Context) (*Caller, bool) {
	c, _ := ctx.Value(contextKey{}).(*Caller)
	return c, c != nil
}
