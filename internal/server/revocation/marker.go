package revocation

import (
	"context"
	"errors"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/token"
)

// Marker gives a new token a handle for each thing that Checker will ask about when it comes back.
type Marker struct {
	Signing  keysource.Signing
	Subjects Subjects
	Pods     resolve.WatchedPods
	Roster   *Roster
}

// Mark sets the handles of a token of a client. parent is the server's own token that it comes of, or nil.
func (m Marker) Mark(ctx context.Context, snap *endpoint.Snapshot, client *resolve.Client, t, parent *token.Token) error {
	names, err := NewBlinder(ctx, snap, m.Signing)
	if err != nil {
		return err
	}
	owner := ownerHandle(snap, names, client, t)
	if parent != nil && len(parent.State.Grants) > 0 && ownerOf(parent) != (revlist.Handle{}) && ownerOf(parent) != owner {
		t.State.Owners = t.State.Owners.With(ownerOf(parent))
	}
	handles := revlist.Handles{owner}.With(t.State.Owners...)

	for _, authority := range TokenBasis(snap, t, client).authorities {
		handles = handles.With(m.Roster.track(clusterScope, authorityHandle(snap, authority)))
	}
	for _, party := range t.Parties() {
		handles = handles.With(names.party(snap, client.Namespace, party)...)
	}
	handles = handles.With(m.holderHandles(snap, client, t)...)
	ofSubject, err := m.subjectHandles(ctx, snap, names, t)
	if err != nil {
		return err
	}
	t.State.Handles = handles.With(ofSubject...)
	return nil
}

// ownerHandle returns whom the revocation of a token is counted against: its client's namespace, or a foreign client.
// Anybody can speak for a public client, so there it is each person.
func ownerHandle(snap *endpoint.Snapshot, names Blinder, client *resolve.Client, t *token.Token) revlist.Handle {
	switch {
	case client.Public():
		return names.handle("person", client.ID, t.Subject)
	case client.Foreign():
		return names.handle("foreign client", client.ID)
	}
	return names.Namespace(snap, client.Namespace)
}

// ownerOf returns what ownerHandle gave a token, or zero for one of release 0.1.0.
func ownerOf(t *token.Token) revlist.Handle {
	if len(t.State.Handles) == 0 {
		return revlist.Handle{}
	}
	return t.State.Handles[0]
}

// holderHandles returns the handles of a token's client, and of the instance that holds it.
func (m Marker) holderHandles(snap *endpoint.Snapshot, client *resolve.Client, t *token.Token) revlist.Handles {
	if client.Foreign() {
		return m.foreignHandles(snap, client)
	}
	handles := revlist.Handles{m.Roster.track(client.Namespace, clientKeysHandle(snap, client))}
	if t.State.Attester != "" {
		handles = append(handles, m.Roster.track(client.Namespace, endorsementHandle(client, resolve.AuthorityAttester, t.State.Attester)))
	}
	if t.State.Instance {
		handles = append(handles, m.instanceHandles(client, t.Holder(), asHolder, t.Kind != token.HandOff)...)
	}
	return handles
}

// subjectHandles returns the handles of what checkWorkloadSubject asks about.
func (m Marker) subjectHandles(ctx context.Context, snap *endpoint.Snapshot, names Blinder, t *token.Token) (revlist.Handles, error) {
	if !t.HasWorkloadSubject() || t.State.Since == 0 {
		return nil, nil
	}
	client, err := m.Subjects.Client(ctx, snap, t)
	switch {
	case errors.Is(err, ErrSubjectUnknown):
		return nil, nil
	case endpoint.Temporary(err):
		return nil, err
	case err != nil:
		return nil, oauth.Errorf(oauth.InvalidGrant, "the token cannot be issued: %w", err)
	}
	var handles revlist.Handles
	for _, party := range t.SubjectParties(client) {
		handles = append(handles, names.party(snap, client.Namespace, party)...)
	}
	if client.Foreign() {
		return append(handles, m.foreignHandles(snap, client)...), nil
	}
	handles = append(handles, m.Roster.track(client.Namespace, clientHandle(client)))
	if t.State.SubjectIssuer != "" {
		handles = append(handles, m.instanceHandles(client, t.SubjectParty(), asSubject, !t.SubjectHandedOff())...)
	}
	return handles, nil
}

func (m Marker) foreignHandles(snap *endpoint.Snapshot, client *resolve.Client) revlist.Handles {
	return revlist.Handles{m.Roster.track(clusterScope, foreignHandle(snap, clients.OriginOf(client.ID)))}
}

// instanceHandles returns the handles of what Parties.CheckInstance asks about.
func (m Marker) instanceHandles(client *resolve.Client, party resolve.Party, as position, mustLive bool) revlist.Handles {
	at := clients.IssuerIndex(client, party.Issuer)
	pod, _, isPod := resolve.ParsePodSubject(party.Subject)
	endorsed := m.Roster.track(client.Namespace, endorsementHandle(client, resolve.AuthorityInstanceIssuer, party.Issuer))
	if at < 0 || !client.Issuers[at].Managed || !isPod || !mustLive {
		return revlist.Handles{endorsed}
	}
	key := pod.Key()
	living, selected := livingHandle(key), podHandle(client, party.Issuer, key)
	// The roster would take a pod that the watch has yet to deliver for one that has ended.
	if m.Pods.Listed(pod) {
		m.Roster.track(client.Namespace, living)
		m.Roster.trackImplied(client.Namespace, selected, allPodsHandle(client, party.Issuer))
	}
	return revlist.Handles{endorsed, living, selected, anyAccountHandle(client, as), accountHandle(client, as, pod.ServiceAccount)}
}
