package authn

import (
	"errors"

	"github.com/spiffe/go-spiffe/v2/spiffeid"

	"github.com/lanyard-oauth/lanyard/internal/protocol/clientauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
)

// verifyJWTSVID authenticates a client by a JWT-SVID.
func verifyJWTSVID(public keysource.Public, try attempt) ([]records.Mark, error) {
	assertion := try.credential.assertion
	return nil, verifySVID(public, try, "JWT-SVID", assertion.Header.KeyID, func(bundle svid.Bundle) error {
		return clientauth.VerifySVID(assertion, bundle, try.client.SPIFFE, try.Server.Issuer, try.Now)
	})
}

// verifyX509SVID authenticates a client by an X.509-SVID.
func verifyX509SVID(public keysource.Public, try attempt) ([]records.Mark, error) {
	chain, err := certificateChain(try)
	if err != nil {
		return nil, err
	}
	return nil, verifySVID(public, try, clientCertificate, "", func(bundle svid.Bundle) error {
		_, err := svid.VerifyX509(chain, bundle, try.client.SPIFFE, try.Now)
		return err
	})
}

// verifySVID has verify check an SVID against the trust domain's bundle, and then against any other that the client
// lists.
func verifySVID(public keysource.Public, try attempt, what, kid string, verify func(svid.Bundle) error) error {
	check := func(source resolve.Keys, what string) error {
		bundle, err := public.Find(try.Context(), try.Snapshot, source, kid, oauth.InvalidClient, "the trust domain")
		if err != nil {
			return err
		}
		return invalidClient(what, verify(bundle))
	}
	if err := check(try.client.Bundle, what); err != nil || try.client.ListedBundle.IsZero() {
		return err
	}
	return check(try.client.ListedBundle, what+", by the client's own spiffe_bundle_endpoint")
}

func idInAssertion(try attempt) string {
	var claims jwt.Registered
	_ = try.credential.assertion.Claims(&claims) // verifyJWTSVID has read the same claims.
	return claims.Subject
}

func idInCertificate(try attempt) string { return svid.UnverifiedID(try.Certificates()) }

// credentialSVID returns the workload that a client's accepted credential names by its SPIFFE ID, or zero. Several may
// share one client, and each can be revoked alone.
func credentialSVID(try attempt) resolve.Party {
	read := methods[try.client.Document.AuthMethod].spiffeID
	if read == nil {
		return resolve.Party{}
	}
	id, err := spiffeid.FromString(read(try))
	if err != nil {
		return resolve.Party{}
	}
	return resolve.Party{Issuer: try.Trust.IssuerOfDomain(id.TrustDomain().Name()), Subject: id.String()}
}

// checkSVIDNotRevoked refuses a client whose accepted credential has a SPIFFE ID that is revoked.
func checkSVIDNotRevoked(parties revocation.Parties, try attempt) error {
	if try.svid.Subject == "" {
		return nil
	}
	err := parties.CheckRevoked(try.Snapshot, try.client, try.Now, try.svid)
	if errors.Is(err, revocation.ErrPartyRevoked) {
		return oauth.Hidden(oauth.InvalidClient, try.svid.Subject+" has been revoked: an InstanceRevocation names it", err)
	}
	return invalidClient(try.svid.Subject, err)
}

// usesOthersSVID reports whether the instance is bound to the client's X.509-SVID, although that names somebody else.
func usesOthersSVID(public keysource.Public, try attempt, verified *instance.Instance) (bool, error) {
	uses, err := usesCertificate(public, try, verified)
	return uses && try.Certificates()[0].URIs[0].String() != verified.Subject(), err
}

// SVIDIssuer returns the iss of the InstanceIssuer whose trust domain authenticated a client, or "" if none did.
func SVIDIssuer(snap *endpoint.Snapshot, client *resolve.Client) string {
	if method := client.Document.AuthMethod; method != oauth.AuthSPIFFEJWT && method != oauth.AuthSPIFFEX509 {
		return ""
	}
	return snap.Trust.IssuerOfDomain(client.SPIFFE.TrustDomain())
}
