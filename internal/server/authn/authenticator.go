package authn

import (
	"cmp"
	"errors"
	"net/url"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/actor"
	"github.com/lanyard-oauth/lanyard/internal/protocol/approval"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/server/audit"
	"github.com/lanyard-oauth/lanyard/internal/server/clients"
	"github.com/lanyard-oauth/lanyard/internal/server/endpoint"
	"github.com/lanyard-oauth/lanyard/internal/server/keysource"
	"github.com/lanyard-oauth/lanyard/internal/server/records"
	"github.com/lanyard-oauth/lanyard/internal/server/revocation"
	"github.com/lanyard-oauth/lanyard/internal/store"
)

// Causes of a refusal of a caller that no one method gives.
var (
	ErrNoAssertion  = errors.New("this client must present an instance assertion")
	ErrPublicClient = errors.New("a client that does not authenticate may only act for a person who signs in")
	ErrTokenType    = errors.New("the token type is not supported")
)

// ActorTypes are the values of actor_token_type that the server takes.
var ActorTypes = []oauth.TokenType{oauth.TypeClientInstance, oauth.TypeJWT, oauth.TypeAccessToken}

// Authenticator establishes who is calling, for every endpoint that needs to know.
type Authenticator struct {
	Clients      clients.Finder
	Keys         keysource.Public
	Parties      revocation.Parties
	Instances    Instances
	Attestations Attestations
	Challenges   *Challenges
	Admission    Admission
}

// attempt is a request in the name of a known client, with what it offers as proof. It never changes.
type attempt struct {
	*endpoint.Request
	client     *resolve.Client
	credential credential
	// proof is the request's valid DPoP proof. Without one, proofErr says why.
	proof    *dpop.Proof
	proofErr error
	// svid is what credentialSVID says, once the credential has been accepted.
	svid resolve.Party
}

// ReadForm reads the form of a request to an endpoint that takes no grant, and authenticates its caller.
func (a *Authenticator) ReadForm(r *endpoint.Request) (*Caller, url.Values, error) {
	form, err := httpx.ReadForm(r.HTTP)
	if err != nil {
		return nil, nil, err
	}
	form.Del("grant_type")
	caller, err := a.Authenticate(r, form)
	return caller, form, err
}

// Authenticate verifies the client, its instance and its keys in the order of CIA 8.2, and then admits the caller.
// Nothing is recorded or counted before all signatures hold.
func (a *Authenticator) Authenticate(r *endpoint.Request, form url.Values) (*Caller, error) {
	assertion, err := instance.Presented(form)
	if err != nil {
		return nil, err
	}
	if err := checkActorType(form); err != nil {
		return nil, err
	}
	presentation, err := attestation.Presented(r.HTTP.Header.Values(attestation.Header), r.HTTP.Header.Values(attestation.PoPHeader))
	if err != nil {
		return nil, err
	}
	offered, err := readCredential(r.HTTP, form, presentation)
	if err != nil {
		return nil, err
	}
	if offered.method == oauth.AuthClusterGrant {
		if offered.clientID, err = clusterClientID(r.Server, offered.assertion); err != nil {
			return nil, err
		}
	}
	client, err := a.Clients.Find(r.Context(), r.Snapshot, offered.clientID)
	if err != nil {
		return nil, offered.conceal(err)
	}
	marks, err := verifyCredential(a.Keys, attempt{Request: r, client: client, credential: offered})
	if err != nil {
		return nil, offered.conceal(err)
	}
	proof, proofErr := dpop.Verify(r.HTTP.Header.Values(dpop.Header), dpop.Expected{Method: r.HTTP.Method, URLs: r.URLs(r.Path), Now: r.Now})
	try := attempt{Request: r, client: client, credential: offered, proof: proof, proofErr: proofErr}
	try.svid = credentialSVID(try)
	source := audit.Source{Endpoint: r.Path, GrantType: oauth.GrantType(form.Get("grant_type"))}
	if err := checkSVIDNotRevoked(a.Parties, try); err != nil {
		source.ClientID = client.ID
		source.Authenticated = true
		return nil, audit.WithSource(err, source)
	}
	attested, attestationMarks, err := a.Attestations.verify(try, presentation)
	if err != nil {
		return nil, err
	}

	caller, err := a.identify(try, assertion, attested, append(marks, attestationMarks...), source)
	if err != nil {
		return nil, err
	}
	if caller.pending, err = a.Admission.admit(r, caller); err != nil {
		return nil, refuseCaller(client, caller.source, err)
	}
	return caller, nil
}

// refuseCaller refuses a request after its client's credential has been checked. If the client has none but its
// instance assertion, any failure is one of client authentication (CIA 8.3.2, step 7).
func refuseCaller(client *resolve.Client, source audit.Source, err error) error {
	if client.Document.AuthMethod == oauth.AuthInstanceAssertion {
		err = oauth.Recode(err, oauth.InvalidClient)
	}
	return audit.WithSource(err, source)
}

// identify verifies the instance assertion and the DPoP proof of a client whose credential is good. It writes nothing.
func (a *Authenticator) identify(try attempt, assertion *instance.Assertion, attested *attested, marks []records.Mark, source audit.Source) (*Caller, error) {
	client := try.client
	self := actor.Actor{Issuer: try.Server.Issuer, Subject: client.ID}
	proofCode := oauth.InvalidDPoPProof
	var verified *instance.Instance
	switch {
	case assertion != nil:
		var err error
		if verified, err = a.Instances.verify(try, assertion); err != nil {
			return nil, refuseCaller(client, source, err)
		}
		// CIA 12.5: the key is iss and jti, whichever client presents them.
		if claims := verified.Claims(); claims.ID != "" && !reusable(try, verified) {
			marks = append(marks, records.JWTMark(instanceAssertion, claims, oauth.InvalidGrant))
		}
		self = actor.Actor{Issuer: verified.Issuer(), Subject: verified.Subject(), Profiles: verified.Profiles()}
		source.Instance = self.Subject
		proofCode = oauth.InvalidRequest // CIA 8.5
	case client.Document.AuthMethod == oauth.AuthInstanceAssertion:
		return nil, oauth.Errorf(oauth.InvalidClient, "%w", ErrNoAssertion)
	default:
		self.Profiles = client.ActorProfiles()
	}
	if err := cmp.Or(attested.checkSamePod(verified), a.checkProof(try, proofCode)); err != nil {
		return nil, refuseCaller(client, source, err)
	}

	source.ClientID = client.ID
	source.Authenticated = !client.Public() || attested != nil
	caller := &Caller{client: client, instance: verified, attested: attested, svid: try.svid, self: self, pending: marks, source: source}
	if try.proof != nil {
		caller.proved.KeyThumbprint = try.proof.Thumbprint()
		caller.pending = append(caller.pending, proofMark(try.proof, proofCode))
	}
	if chain := try.Certificates(); len(chain) > 0 {
		caller.certificate = chain[0]
		caller.proved.CertificateThumbprint = certbound.Thumbprint(chain[0])
	}
	return caller, nil
}

// reusable reports whether an assertion is exempt from the replay check (CIA 12.5). That is so at the endpoints
// that grant nothing: introspection and approval with a proof of the assertion's key, and rebinding with a handshake for
// its certificate. The request's proof is still accepted only once.
func reusable(try attempt, verified *instance.Instance) bool {
	switch {
	case try.proof == nil:
		return false
	case try.Path == oauth.PathRebind:
		return verified.Key().CertificateThumbprint != ""
	}
	return (try.Path == oauth.PathIntrospect || try.Path == approval.Path) && verified.Key().KeyThumbprint == try.proof.Thumbprint()
}

// checkProof refuses a DPoP proof that is invalid or lacks the server's nonce. A request need not have one.
func (a *Authenticator) checkProof(try attempt, code oauth.Code) error {
	switch {
	case try.proof != nil:
		return a.Challenges.check(try.Request, try.proof.Nonce(), oauth.UseDPoPNonce, "the DPoP proof needs the nonce in this response's "+dpop.NonceHeader)
	case errors.Is(try.proofErr, dpop.ErrMissing):
		return nil
	}
	return oauth.Errorf(code, "DPoP proof: %w", try.proofErr)
}

func proofMark(proof *dpop.Proof, code oauth.Code) records.Mark {
	return records.Mark{Code: code, What: "DPoP proof", Mark: store.Mark{
		Key:      "DPoP proof\x00" + proof.Thumbprint() + "\x00" + proof.ID(),
		IssuedAt: proof.IssuedAt(),
		Expires:  proof.Expires(),
	}}
}

// checkActorType refuses a token exchange whose actor_token_type this server does not take (CIA 8.9). It comes before
// client authentication, which would blame the client: an instance's only credential is that very actor token.
func checkActorType(form url.Values) error {
	named := oauth.TokenType(form.Get("actor_token_type"))
	if oauth.GrantType(form.Get("grant_type")) != oauth.GrantTokenExchange || named == "" || slices.Contains(ActorTypes, named) {
		return nil
	}
	return oauth.Errorf(oauth.UnsupportedTokenType, "actor_token: %w: use one of %v", ErrTokenType, ActorTypes)
}
