package resolve

import (
	"errors"
	"net/url"
	"strings"

	"github.com/spiffe/go-spiffe/v2/spiffeid"
)

const (
	// RegisteredPrefix begins the ID of every registered client. It is not a URL, so it can be no document's (CIMD 6.9).
	RegisteredPrefix = "lanyard-client-"
	ownURN           = "urn:lanyard:"
)

// ErrReserved means that somebody named a subject that is another's to name.
var ErrReserved = errors.New("the subject is reserved for another issuer or a client")

// Owner is who may name the subjects of a reserved space. The zero value owns none.
type Owner string

const ownerLanyard Owner = "lanyard"

// DomainOwner is the InstanceIssuer of a trust domain.
func DomainOwner(trustDomain string) Owner { return Owner("trust domain " + trustDomain) }

type reservation struct {
	// prefix is in lower case, so that a reader who folds case is safe too.
	prefix string
	// whole is set if the prefix ends a host or path segment.
	whole bool
	owner Owner
}

func (r reservation) covers(lower string) bool {
	rest, ok := strings.CutPrefix(lower, r.prefix)
	return ok && (!r.whole || rest == "" || rest[0] == '/')
}

func (s *Server) reserve(prefix string, whole bool, owner Owner) {
	if whole {
		prefix = strings.TrimSuffix(prefix, "/")
	}
	s.reserved = append(s.reserved, reservation{strings.ToLower(prefix), whole, owner})
}

// reserveDeclared includes the trust domains of issuers that are not Ready: a mistake must not set one free.
func (c *Catalog) reserveDeclared(s *Server) {
	s.reserve(ownURN, false, ownerLanyard)
	s.reserve(RegisteredPrefix, false, ownerLanyard)
	s.reserve(c.settings.IdentityURL+ClientsPath, true, ownerLanyard)
	for domain := range c.domains {
		s.reserve("spiffe://"+domain, true, DomainOwner(domain))
	}
}

// CheckSubject refuses a subject that lies in a space that is not reserved for by. The longest prefix decides.
func (s *Server) CheckSubject(subject string, by Owner) error {
	lower, longest := strings.ToLower(subject), reservation{owner: by}
	for _, r := range s.reserved {
		if len(r.prefix) > len(longest.prefix) && r.covers(lower) {
			longest = r
		}
	}
	if longest.owner != by {
		return ErrReserved
	}
	return nil
}

// InDeclaredDomain reports whether subject is a SPIFFE ID in the trust domain of an InstanceIssuer.
func (c *Catalog) InDeclaredDomain(subject string) bool {
	id, err := spiffeid.FromString(subject)
	c.mu.RLock()
	defer c.mu.RUnlock()
	return err == nil && c.domains[id.TrustDomain().Name()] != 0
}

// HasIssuer reports whether iss is that of an InstanceIssuer.
func (c *Catalog) HasIssuer(iss string) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	for _, entry := range c.issuers {
		if c.issuerID(entry.source) == iss {
			return true
		}
	}
	return false
}

// ScopedSubject is the self-acting sub of an instance whose own could be another's (CIA 8.6.3).
func ScopedSubject(clientID, issuer, subject string) string {
	escape := func(part string) string { return strings.ReplaceAll(url.QueryEscape(part), "+", "%20") }
	return ownURN + "instance:" + escape(clientID) + ":" + escape(issuer) + ":" + escape(subject)
}
