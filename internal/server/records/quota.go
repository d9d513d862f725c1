package records

import (
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/signin"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// Quota names a part of the store with a limit of its own, so that nobody can crowd out another's records and marks.
// The names are stored, and no namespace can have one with a parenthesis.
type Quota struct{ name string }

var (
	// Unlimited is for what must be written however full the store is, and has a bound of its own.
	Unlimited = Quota{}
	// ForeignClients is shared by all clients that are not OAuthClients.
	ForeignClients = Quota{name: "(foreign)"}
	// Registrations never expire, and so must not crowd out the tokens of foreign clients.
	Registrations = Quota{name: "(registered)"}
)

// ClientQuota returns the quota of a client's namespace, or that of the foreign clients.
func ClientQuota(client *resolve.Client) Quota {
	if client.Foreign() {
		return ForeignClients
	}
	return Quota{name: client.Namespace}
}

// Cutoffs returns the quota for the records of a namespace's InstanceRevocations.
func Cutoffs(namespace string) Quota { return Quota{name: "(cutoffs) " + namespace}.Revocations() }

// PersonKey groups a person's records in the store without naming the person.
func PersonKey(person resolve.Party) string { return signin.MAC("", person.Issuer, person.Subject) }

// PersonQuota holds a person's codes and delegations.
func PersonQuota(person resolve.Party) Quota {
	return Quota{name: store.PersonShare + PersonKey(person)}
}

// PublicClientQuota holds what a public client stores for one person, so that neither can starve another, or keep the
// person from withdrawing.
func PublicClientQuota(person resolve.Party, clientID string) Quota {
	return Quota{name: PersonQuota(person).name + " " + clientID}
}

// Revocations returns the quota beside q for revocations. Tokens cannot crowd those out, nor can they fill the store.
func (q Quota) Revocations() Quota { return Quota{name: q.name + store.RevocationShare} }

// Sessions returns the quota beside q for sessions, so that a person whose own is full can still sign in and withdraw.
func (q Quota) Sessions() Quota { return Quota{name: "(sessions)" + q.name} }

// InstanceKeys returns the quota beside q for the records of which instance holds a key.
func (q Quota) InstanceKeys() Quota { return Quota{name: store.VolatileShare + q.name} }

// Pushed returns the quota beside q for pushed authorization requests. Whoever can make an application start a sign-in
// adds to it, and must not crowd out that application's tokens.
func (q Quota) Pushed() Quota { return Quota{name: "(pushed)" + q.name} }

// Upgrade returns the quota beside q for the tokens that are stored only for the sake of release 0.1.0. A busy client
// fills it, and must still be able to redeem a hand-off or rotate a refresh token.
func (q Quota) Upgrade() Quota { return Quota{name: "(upgrade)" + q.name} }

// Approvals returns the quota beside q for the calls to one namespace's APIs that await approval. They must not crowd
// out the client's tokens, or its calls to others.
func (q Quota) Approvals(apiNamespace string) Quota {
	return Quota{name: "(approvals)" + q.name + " " + apiNamespace}
}

// MarshalText lets a record name the quota that it counts against.
func (q Quota) MarshalText() ([]byte, error) { return []byte(q.name), nil }

// UnmarshalText undoes MarshalText.
func (q *Quota) UnmarshalText(text []byte) error {
	q.name = string(text)
	return nil
}

// String returns the name by which the store knows the quota.
func (q Quota) String() string { return q.name }
