package revocation

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/protocol/revlist"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
)

// Ending says that the tokens with a handle have ended.
type Ending struct {
	Handle revlist.Handle
	// Owner stands for who caused it, and is a handle of every token that it ends. It is zero if no tenant did.
	Owner revlist.Handle
	At    time.Time
	// SparesLater is set if the tokens that were issued after At are good. Those with a handle in Except always are.
	SparesLater bool
	Except      revlist.Handles
}

// encodeParts joins strings so that no two lists give the same bytes.
func encodeParts(parts []string) []byte {
	size := 0
	for _, part := range parts {
		size += len(part) + 2 // Two bytes hold any usual length.
	}
	data := make([]byte, 0, size)
	for _, part := range parts {
		data = binary.AppendUvarint(data, uint64(len(part)))
		data = append(data, part...)
	}
	return data
}

// Blinder makes the handles of names that could be guessed, with a key that only the server has.
type Blinder struct{ secret keys.Secret }

// NewBlinder returns the Blinder that all the replicas of a server share.
func NewBlinder(ctx context.Context, snap *endpoint.Snapshot, signing keysource.Signing) (Blinder, error) {
	secret, err := signing.Secret(ctx, snap)
	if err != nil {
		return Blinder{}, err
	}
	return Blinder{secret: secret.Derive("revocation handles")}, nil
}

func (b Blinder) handle(parts ...string) revlist.Handle {
	return revlist.Handle(b.secret.MAC(encodeParts(parts)))
}

// Namespace returns the handle of all the tokens that a namespace could revoke. For Lanyard's own, that is every token.
func (b Blinder) Namespace(snap *endpoint.Snapshot, namespace string) revlist.Handle {
	if namespace == snap.View.Settings().Namespace {
		return authorityHandle(snap, serverAuthority(snap))
	}
	return b.handle("namespace", namespace)
}

// revocation returns the handle of the tokens that an InstanceRevocation ends. If it reaches only the clients of its
// own namespace, that namespace is part of the handle. So no tenant can recognize whom another has revoked, or learn a
// user's handle by revoking that user.
func (b Blinder) revocation(snap *endpoint.Snapshot, r resolve.Revocation) revlist.Handle {
	if r.ReachesAllClients(snap.View.Cluster) {
		r.Namespace = ""
	}
	return b.target(r)
}

func (b Blinder) target(r resolve.Revocation) revlist.Handle {
	return b.handle("target", r.Namespace, r.Target, r.Issuer)
}

// party returns the handles of all the revocations that would reach a party in a token of a client of a namespace.
func (b Blinder) party(snap *endpoint.Snapshot, clientNamespace string, party resolve.Party) revlist.Handles {
	reach := snap.View.Reach(clientNamespace, party)
	var handles revlist.Handles
	for _, namespace := range slices.Compact(reach.Namespaces[:]) {
		if namespace != "" {
			handles = append(handles, b.Namespace(snap, namespace))
		}
	}
	for _, target := range reach.Targets {
		own := resolve.Revocation{Namespace: clientNamespace, Target: target}
		ownDiffers := clientNamespace != "" && !own.ReachesAllClients(snap.View.Cluster)
		for _, issuer := range slices.Compact([]string{"", party.Issuer}) {
			handles = append(handles, b.target(resolve.Revocation{Target: target, Issuer: issuer}))
			if ownDiffers {
				own.Issuer = issuer
				handles = append(handles, b.target(own))
			}
		}
	}
	return handles
}

// objectHandle returns the handle of something that has the UID of an object among its parts. That cannot be guessed,
// so it needs no key, and stays the same when the server's key is replaced.
func objectHandle(parts ...string) revlist.Handle {
	sum := sha256.Sum256(encodeParts(parts))
	return revlist.Handle(sum[:])
}

func serverAuthority(snap *endpoint.Snapshot) resolve.Authority {
	return resolve.Authority{Kind: resolve.AuthorityServer, Name: snap.Server.Ref.Name}
}

func serverUID(snap *endpoint.Snapshot) string {
	tenure, _ := snap.Trust.Tenure(serverAuthority(snap))
	return string(tenure.UID)
}

// authorityHandle stands for the present tenure of an authority.
func authorityHandle(snap *endpoint.Snapshot, a resolve.Authority) revlist.Handle {
	tenure, _ := snap.Trust.Tenure(a)
	return objectHandle("authority", serverUID(snap), string(a.Kind), a.Name, string(tenure.UID), strconv.FormatInt(tenure.Breaks, 10))
}

// foreignHandle stands for all the foreign clients that became known in one way.
func foreignHandle(snap *endpoint.Snapshot, origin clients.Origin) revlist.Handle {
	return objectHandle("foreign", serverUID(snap), string(origin))
}

// clientHandle stands for an OAuthClient.
func clientHandle(client *resolve.Client) revlist.Handle {
	return objectHandle("client", client.ID, client.UID)
}

// clientKeysHandle stands for an OAuthClient until its keys are replaced.
func clientKeysHandle(snap *endpoint.Snapshot, client *resolve.Client) revlist.Handle {
	return objectHandle("client keys", client.ID, client.UID, strconv.FormatInt(snap.View.ClientKeyReplacements(client), 10))
}

// endorsementHandle stands for an OAuthClient's trust in an instance issuer, by its iss, or in an attester, by its tag.
func endorsementHandle(client *resolve.Client, kind resolve.AuthorityKind, name string) revlist.Handle {
	return objectHandle("endorsement", client.UID, string(kind), name)
}

// livingHandle stands for a pod while it lives.
func livingHandle(pod resolve.PodKey) revlist.Handle {
	return objectHandle("living pod", string(pod[:]))
}

// allPodsHandle stands for a client while it selects all labels. No token carries it.
func allPodsHandle(client *resolve.Client, issuer string) revlist.Handle {
	return objectHandle("all pods", client.UID, issuer)
}

// podHandle stands for a pod while it has labels that the client selects.
func podHandle(client *resolve.Client, issuer string, pod resolve.PodKey) revlist.Handle {
	return objectHandle("pod", client.UID, issuer, string(pod[:]))
}

// position is the part that an instance has in a token.
type position string

const (
	asHolder  position = "holder"
	asSubject position = "subject"
)

// anyAccountHandle stands for all the pods of a client, and accountHandle for those of one ServiceAccount. The server
// watches only the metadata of pods, and so does not know whose a pod is. When a client's list of ServiceAccounts
// changes, it ends the first handle except for the second of each that is listed.
func anyAccountHandle(client *resolve.Client, as position) revlist.Handle {
	return objectHandle("any account", client.UID, string(as))
}

func accountHandle(client *resolve.Client, as position, account string) revlist.Handle {
	return objectHandle("account", client.UID, string(as), account)
}
