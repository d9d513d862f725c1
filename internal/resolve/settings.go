package resolve

import (
	"errors"
	"fmt"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
)

// Paths below the identity URL.
const (
	ClientsPath   = "/clients/"
	IssuersPath   = "/issuers/"
	AttestersPath = "/attesters/"
	KeysSuffix    = "/jwks.json"
)

// Settings are the facts of one installation.
type Settings struct {
	// Namespace is Lanyard's own.
	Namespace string
	// IdentityURL is the base of every client ID and issuer identifier.
	IdentityURL string
	// ClusterDomain ends the full names of Services.
	ClusterDomain string
	// Local is set where there are no Services, and each server is dialled at its issuer identifier.
	Local bool
	// DevUser is who every browser is signed in as, with no provider. Only "lanyard dev" sets it.
	DevUser string
}

// Validate refuses settings from which no valid identifier can be made.
func (s Settings) Validate() error {
	if s.Namespace == "" || s.ClusterDomain == "" {
		return errors.New("the namespace and the cluster domain must be set")
	}
	if _, err := clientmeta.ParseClientID(s.ClientID("a", "b")); err != nil || strings.HasSuffix(s.IdentityURL, "/") {
		return fmt.Errorf("the identity URL %q must be an https URL with no query and no final slash", s.IdentityURL)
	}
	return nil
}

// ClientID returns the ID of an OAuthClient, which is also the URL of its document.
func (s Settings) ClientID(namespace, name string) string {
	return s.IdentityURL + ClientsPath + namespace + "/" + name
}
