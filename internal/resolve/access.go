package resolve

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
)

// Why no rule allows a caller, from the least to the most specific.
var (
	ErrNoRule      = errors.New("no access rule names the client")
	ErrRole        = errors.New("no access rule for the client has the role in its 'as'")
	ErrNoInstance  = errors.New("the access rule has requireInstance, and the request has no instance assertion")
	ErrWhen        = errors.New("the access rule's 'when' is false")
	ErrWhenErrored = errors.New("the access rule's 'when' could not be evaluated")
)

type rule struct {
	clients         ClientMatches
	scopes          oauth.Scopes
	roles           []v1alpha1.Role
	requireInstance bool
	renewableFor    time.Duration
	when            *condition
}

// Caller is who asks for a token, and for whom.
type Caller struct {
	Client *Client
	Role   v1alpha1.Role
	// Instance is set if an instance assertion named the caller.
	Instance bool
	Subject  Subject
	// Actors are the caller, also under Self and Impersonate, and then the chain beneath it.
	Actors []actor.Actor
	// Unknown is zero for every request for a token.
	Unknown Unknown
}

// Subject is whom a token is about.
type Subject struct {
	ID       string
	Profiles profile.Set
	// Claims are those of a trusted issuer's token that its entry lists.
	Claims map[string]any
	// Age is the time since the first delegation. With it a resource can refuse what another has let be renewed.
	Age time.Duration
}

// Allowance is what the matching rules add up to.
type Allowance struct {
	Scopes oauth.Scopes
	rules  []*rule
}

// RenewableFor returns for how long every one of the scopes may be renewed.
func (a Allowance) RenewableFor(scopes oauth.Scopes) time.Duration {
	longest := func(covers func(*rule) bool) (d time.Duration) {
		for _, r := range a.rules {
			if covers(r) {
				d = max(d, r.renewableFor)
			}
		}
		return d
	}
	shortest := longest(func(*rule) bool { return true })
	for _, scope := range scopes {
		shortest = min(shortest, longest(func(r *rule) bool { return r.scopes.Has(scope) }))
	}
	return shortest
}

// Names reports whether a rule lists the client, in one of the roles if any are given, whatever its other conditions.
func (r *Resource) Names(c *Client, roles ...v1alpha1.Role) bool {
	return slices.ContainsFunc(r.rules, func(rule rule) bool {
		inRole := len(roles) == 0 || slices.ContainsFunc(roles, func(role v1alpha1.Role) bool { return slices.Contains(rule.roles, role) })
		return inRole && rule.clients.Match(c)
	})
}

// Allow adds up the rules that match the caller. If none does, the error tells of the one that came closest.
func (r *Resource) Allow(caller *Caller) (Allowance, error) {
	var allowance Allowance
	refusal, closest := ErrNoRule, 0
	for i := range r.rules {
		rule := &r.rules[i]
		passed, err := rule.check(caller)
		if err == nil {
			allowance.Scopes, allowance.rules = allowance.Scopes.Union(rule.scopes), append(allowance.rules, rule)
		} else if passed > closest {
			refusal, closest = err, passed
		}
	}
	if allowance.rules == nil {
		return Allowance{}, refusal
	}
	return allowance, nil
}

// check also returns how many of the rule's conditions held.
func (r *rule) check(caller *Caller) (int, error) {
	switch {
	case !r.clients.Match(caller.Client):
		return 0, ErrNoRule
	case !slices.Contains(r.roles, caller.Role) || (caller.Role == v1alpha1.RoleImpersonate && caller.Instance):
		return 1, fmt.Errorf("%w: %s", ErrRole, caller.Role)
	case r.requireInstance && !caller.Instance:
		return 2, ErrNoInstance
	case r.when != nil:
		return 3, r.when.check(caller)
	}
	return 3, nil
}

func (r *Resource) resolveRule(field string, o *v1alpha1.AccessRule, previous *Resource) (rule, *Problem) {
	resolved := rule{scopes: r.Scopes, roles: o.As, requireInstance: o.RequireInstance == nil || *o.RequireInstance, renewableFor: o.RenewableFor.Duration}
	if o.Scopes != nil {
		resolved.scopes = oauth.NewScopes(o.Scopes...)
		if unknown := resolved.scopes.Without(r.Scopes); len(unknown) > 0 {
			return rule{}, problem(v1alpha1.ReasonInvalidSpec, "%s.scopes: add %s to spec.scopes, or remove it here", field, unknown[0])
		}
	}
	var p *Problem
	if resolved.clients, p = resolveMatches(field+".clients", o.Clients, r.Ref.Namespace); p != nil || o.When == "" {
		return resolved, p
	}
	if previous != nil {
		for _, old := range previous.rules {
			if old.when != nil && old.when.source == o.When {
				resolved.when = old.when
				return resolved, nil
			}
		}
	}
	var err error
	if resolved.when, err = compile(o.When); err != nil {
		return rule{}, invalid(field+".when", err)
	}
	return resolved, nil
}
