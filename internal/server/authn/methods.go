package authn

import (
	"errors"

	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
)

// ErrWrongMethod means that a client has authenticated in another way than it must.
var ErrWrongMethod = errors.New("the client must authenticate by its registered method, and by no other")

// method is one value of token_endpoint_auth_method.
type method struct {
	// hasCredential is set if the request must name this method by its secret or client assertion.
	hasCredential bool
	// verify checks the client's credential, and returns the marks of what may be used only once. It is nil if the
	// client has no credential but an instance assertion or an attestation, which are checked for every client.
	verify func(keysource.Public, attempt) ([]records.Mark, error)
	// sharesKey reports whether an instance has bound itself to the client's own credential, which all its instances
	// have (CIA 8.5). It is nil if the credential is no key.
	sharesKey func(keysource.Public, attempt, *instance.Instance) (bool, error)
	// spiffeID returns the SPIFFE ID in a credential that verify has accepted, or "". It is nil if nobody vouches for one.
	spiffeID func(attempt) string
}

var methods = map[oauth.AuthMethod]method{
	oauth.AuthNone:              {},
	oauth.AuthInstanceAssertion: {},
	oauth.AuthAttestation:       {},
	oauth.AuthAttestationDPoP:   {},
	oauth.AuthSecretBasic:       {hasCredential: true, verify: verifySecret},
	oauth.AuthSecretPost:        {hasCredential: true, verify: verifySecret},
	oauth.AuthPrivateKeyJWT:     {hasCredential: true, verify: verifyPrivateKeyJWT, sharesKey: usesClientKey},
	oauth.AuthSPIFFEJWT:         {hasCredential: true, verify: verifyJWTSVID, spiffeID: idInAssertion},
	oauth.AuthClusterGrant:      {hasCredential: true, verify: verifyClusterGrant},
	oauth.AuthSPIFFEX509:        {verify: verifyX509SVID, sharesKey: usesOthersSVID, spiffeID: idInCertificate},
	oauth.AuthTLS:               {verify: verifyPKICertificate, sharesKey: usesCertificate, spiffeID: idInCertificate},
	oauth.AuthSelfSignedTLS:     {verify: verifySelfSignedCertificate, sharesKey: usesCertificate},
}

// verifyCredential applies the client's registered method.
func verifyCredential(public keysource.Public, try attempt) ([]records.Mark, error) {
	registered := try.client.Document.AuthMethod
	offered := try.credential.method
	m, known := methods[registered]
	switch mismatch := !known || ((m.hasCredential || offered != "") && offered != registered); {
	case mismatch && !try.client.Published():
		return nil, oauth.Hidden(oauth.InvalidClient, clients.ErrUnknown.Error(), ErrWrongMethod)
	case mismatch:
		return nil, oauth.Errorf(oauth.InvalidClient, "%w: %s", ErrWrongMethod, registered)
	case m.verify == nil:
		return nil, nil
	}
	return keysource.Verify(public, func(public keysource.Public) ([]records.Mark, error) { return m.verify(public, try) })
}

// invalidClient refuses a client because of what it presented. It keeps a nil cause.
func invalidClient(what string, cause error) error {
	if cause == nil {
		return nil
	}
	return oauth.Errorf(oauth.InvalidClient, "%s: %w", what, cause)
}
