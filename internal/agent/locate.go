package agent

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// absenceFresh is longer than missFresh because a proxy asks about all of a pod's other traffic, which must not use
// up the pod's lookups.
const absenceFresh = 2 * time.Second

var errUndeclared = errors.New("no ProtectedResource of this client's server is at")

func (p *pod) serveLocate(r *http.Request, form url.Values) (any, error) {
	name := take(form, "client")
	target, err := uri.Parse(take(form, "url"))
	if err != nil {
		return nil, oauth.Errorf(oauth.InvalidRequest, "url: %w", err)
	}
	if err := noOthers(form, "locate takes url and client"); err != nil {
		return nil, err
	}
	return p.asClient(r, name, func(ctx context.Context, c client) (any, error) { return p.locate(ctx, c, target) })
}

// locate answers that nothing is at a URL only on the issuer's recent word.
func (p *pod) locate(ctx context.Context, c client, target uri.Location) (workload.Location, error) {
	if target.Scheme == "https" {
		return p.declaredAt(ctx, c, target)
	}
	secure := target
	if secure.Scheme = "https"; secure.Port == "443" {
		secure.Port = ""
	}
	// A resource that was found with https stands while the issuer is away, though the absence at http grows stale.
	plain, _ := p.routes.lastKnown(c, target)
	if known, _ := p.routes.lastKnown(c, secure); known == "" || plain != "" {
		if found, err := p.declaredAt(ctx, c, target); err != nil || found.Resource != "" {
			return found, err
		}
		return p.declaredAt(ctx, c, secure)
	}
	if p.routes.takeTurn(routeID(c, target)) {
		brief, cancel := context.WithTimeout(ctx, briefWait)
		defer cancel()
		if found, _ := p.declaredAt(brief, c, target); found.Resource != "" {
			return found, nil
		}
	}
	found, err := p.declaredAt(ctx, c, secure)
	if err != nil || found.Resource != "" {
		return found, err
	}
	return p.declaredAt(ctx, c, target)
}

func (p *pod) declaredAt(ctx context.Context, c client, l uri.Location) (workload.Location, error) {
	if _, absent := p.routes.lastKnown(c, l); absent {
		return workload.Location{}, nil
	}
	resource, err := p.resourceAt(ctx, c, l)
	switch {
	case errors.Is(err, errUndeclared):
		return workload.Location{}, nil
	case err != nil:
		return workload.Location{}, err
	}
	return workload.Location{Resource: resource, Origin: l.Origin()}, nil
}

// lastKnown returns the resource that was last found at l, or says whether the issuer has recently said that none is there.
func (c *routeCache) lastKnown(as client, l uri.Location) (resource string, absent bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	o := c.origins[routeID(as, l)]
	if o == nil {
		return "", false
	}
	o.usedAt = time.Now()
	resource = match(o.routes, l.Path).Resource
	return resource, resource == "" && o.edition.age(o.answeredAt) < absenceFresh
}

// takeTurn tells one caller in each absenceFresh to ask the issuer, so that the others do not wait for one that is away.
func (c *routeCache) takeTurn(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	o := c.origins[id]
	if o == nil {
		return true
	}
	if o.edition.age(o.checkedAt) < absenceFresh {
		return false
	}
	o.checkedAt = time.Now()
	return true
}
