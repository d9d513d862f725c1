package server_test

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

const (
	attestationHeader = "OAuth-Client-Attestation"
	popHeader         = "OAuth-Client-Attestation-PoP"
	challengeHeader   = "OAuth-Client-Attestation-Challenge"
	normalMethod      = "attest_jwt_client_auth"
	combinedMethod    = "attest_jwt_client_auth_dpop"
	badAttestation    = "invalid_client_attestation"
	everyGrant        = "grantTypes: [client_credentials, token_exchange, refresh_token]"
)

// attestedParty is a party that an attester vouches for.
type attestedParty struct {
	*party
	attesterKey, instanceKey *jwttest.Key
	combined                 bool
}

// wallet declares the external attester "wallet" and the client shop/wallet, and returns an instance. In normal mode
// its DPoP key is not the attested one.
func (w *world) wallet(method string) *attestedParty {
	p := &attestedParty{party: &party{w: w, clientID: clientID("shop/wallet"), key: w.newKey()}, attesterKey: w.newKey(), instanceKey: w.newKey()}
	if p.combined = method == combinedMethod; p.combined {
		p.instanceKey = p.key
	}
	w.declare(v1alpha1.KindClientAttester, "wallet", fmt.Sprintf("{external: {keys: {jwks: %q}}}", w.jwks(p.attesterKey)))
	w.declare(v1alpha1.KindOAuthClient, "shop/wallet", "{authMethod: "+method+", attesters: [{name: wallet}], "+everyGrant+"}")
	return p
}

func inEachMode(t *testing.T, test func(*testing.T, *world, *attestedParty)) {
	for _, method := range []string{normalMethod, combinedMethod} {
		t.Run(method, func(t *testing.T) {
			w := newWorld(t)
			test(t, w, w.wallet(method))
		})
	}
}

// attestedRequest is a request with an attestation and a PoP, which are signed when it is sent unless they are nil.
type attestedRequest struct {
	*request
	attestation, pop *draft
}

func (p *attestedParty) attest(r *request) *attestedRequest {
	w := p.w
	a := &attestedRequest{request: r, attestation: &draft{key: p.attesterKey, header: object{"typ": "oauth-client-attestation+jwt"}, claims: object{
		"sub": p.clientID, "iat": w.in(0), "exp": w.in(time.Hour), "cnf": object{"jwk": p.instanceKey.JWK()},
	}}}
	if p.subject != "" {
		a.attestation.set(object{"lanyard_instance": p.subject})
	}
	if !p.combined {
		a.pop = &draft{key: p.instanceKey, header: object{"typ": "oauth-client-attestation-pop+jwt", "kid": nil}, claims: object{
			"aud": w.issuer(), "iat": w.in(0), "jti": rand.Text(),
		}}
	}
	return a
}

func (p *attestedParty) forNews() *attestedRequest { return p.attest(p.self("resource", news)) }

// renewable returns a request for a delegation that comes with a refresh token.
func (p *attestedParty) renewable() *attestedRequest {
	return p.attest(p.exchange(p.w.userToken(p.clientID).sign(), typeID, "resource", news))
}

func (r *attestedRequest) with(change func(*attestedRequest)) *attestedRequest {
	change(r)
	return r
}

func (r *attestedRequest) send(t *testing.T) answer {
	t.Helper()
	if r.attestation != nil {
		r.header.Add(attestationHeader, r.attestation.sign())
	}
	if r.pop != nil {
		r.header.Add(popHeader, r.pop.sign())
	}
	r.attestation, r.pop = nil, nil
	return r.request.send(t)
}

// challenged puts a challenge wherever the request can hold one.
func challenged(challenge string) func(*attestedRequest) {
	return func(r *attestedRequest) {
		if r.proof.set(object{"nonce": challenge}); r.pop != nil {
			r.pop.set(object{"challenge": challenge})
		}
	}
}

func inAttestation(claims object) func(*attestedRequest) {
	return func(r *attestedRequest) { r.attestation.set(claims) }
}

func inAttestationHeader(header object) func(*attestedRequest) {
	return func(r *attestedRequest) { r.attestation.header = r.attestation.header.With(header) }
}

func inPoP(claims object) func(*attestedRequest) {
	return func(r *attestedRequest) { r.pop.set(claims) }
}

// withMAC protects a draft with HS256, or as much of it as alg claims.
func (d *draft) withMAC(secret []byte) string {
	signed := d.key.Sign(object{"alg": "HS256", "kid": nil}.With(d.header), d.claims)
	input, mac := signed[:strings.LastIndex(signed, ".")], hmac.New(sha256.New, secret)
	mac.Write([]byte(input))
	return input + "." + base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}

func macWith(secret []byte) func(*attestedRequest) {
	return func(r *attestedRequest) {
		r.header.Set(attestationHeader, r.attestation.withMAC(secret))
		r.attestation = nil
	}
}

type brokenAttested struct {
	name  string
	edit  func(*attestedRequest)
	code  string
	cause error
}

// breakEachAttested is breakEach for requests with an attestation.
func breakEachAttested(t *testing.T, right func() *attestedRequest, cases []brokenAttested) {
	t.Helper()
	right().send(t).ok()
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) { right().with(c.edit).send(t).refused(c.code, c.cause) })
	}
}
