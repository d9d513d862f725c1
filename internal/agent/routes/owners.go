package routes

import (
	"context"
	"errors"

	"golang.org/x/sync/singleflight"

	"github.com/lanyard-oauth/lanyard/internal/agent/identity"
	"github.com/lanyard-oauth/lanyard/internal/agent/upstream"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// Owners returns those of the clients whose servers have the resource with the longest path at a URL, and whether any
// server at all has one there. Like Locate, it goes on to the same URL with https. What it has once found stands while
// the issuer is away.
func (f *Finder) Owners(ctx context.Context, clients []identity.Client, target uri.Location) (owners []identity.Client, declared bool, err error) {
	targets := []uri.Location{target}
	if target.Scheme != "https" {
		targets = append(targets, target.WithHTTPS())
	}
	if f.knownOwners(clients, targets) != nil {
		f.recheck(ctx, clients, targets)
		if owners := f.knownOwners(clients, targets); owners != nil {
			return owners, true, nil
		}
	}
	// One question covers every server, which is all that the pod's other traffic should cost.
	found, err := f.Locate(ctx, identity.Client{}, target)
	if found.Resource == "" {
		return nil, false, err
	}
	for _, c := range clients {
		for _, at := range targets {
			if _, err := f.Find(ctx, c, at); err != nil && !errors.Is(err, errUndeclared) {
				return nil, true, err
			}
		}
	}
	return f.knownOwners(clients, targets), true, nil
}

// knownOwners returns the owners at the first of the URLs that has any, by the issuer's last answers.
func (f *Finder) knownOwners(clients []identity.Client, targets []uri.Location) []identity.Client {
	for _, target := range targets {
		owners, _ := uri.LongestMatch(target.Path, clients, func(c identity.Client) []string {
			routes, _, _ := f.cache.answer(originID(c, target))
			if route := issuerapi.Match(routes, target.Path); route.Resource != "" { // Only Match can tell a closed route's path.
				return []string{route.Path}
			}
			return nil
		})
		if owners != nil {
			return owners
		}
	}
	return nil
}

// recheck asks again for those of the clients' answers that are outdated, and waits briefly for them.
func (f *Finder) recheck(ctx context.Context, clients []identity.Client, targets []uri.Location) {
	var lookups []<-chan singleflight.Result
	for _, c := range clients {
		for _, target := range targets {
			if id := originID(c, target); f.cache.claimAbsenceCheck(id) {
				lookups = append(lookups, f.startLookup(id, issuerapi.ResourcesRequest{Client: c.Name, Origin: target.Origin()}))
			}
		}
	}
	ctx, cancel := upstream.WaitContext(ctx, lookups != nil)
	defer cancel()
	for _, done := range lookups {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}
