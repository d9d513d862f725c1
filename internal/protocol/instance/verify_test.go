package instance_test

import (
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"net/url"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
)

type object = jwttest.Object

const (
	now                             = 1_800_000_000
	issuer, server, client, subject = "https://issuer.test", "https://as.test", "https://app.test/c", "spiffe://td.test/app/1"
)

var (
	goodHeader = object{"typ": "client-instance+jwt"}
	goodClaims = object{"iss": issuer, "sub": subject, "aud": server, "client_id": client, "iat": now, "exp": now + 120, "jti": "j", "cnf": object{"jkt": "k"}}
)

func newDescriptor() *instance.Descriptor {
	return &instance.Descriptor{Issuer: issuer, JWKSURI: issuer + "/keys", SubjectSyntax: "spiffe", TrustDomain: "td.test", SPIFFEID: "spiffe://td.test/app/*"}
}

func expecting(key *jwttest.Key) instance.Expected {
	return instance.Expected{
		Descriptor: newDescriptor(), Keys: svid.Bundle{JWTKeys: key.Set()}, Profiles: profile.Of("ai_agent"), ClientID: client,
		Audiences: []string{server, server + "/token"}, KeyThumbprint: "k", Now: time.Unix(now, 0),
	}
}

func verify(raw string, want instance.Expected) (*instance.Instance, error) {
	a, err := instance.Presented(url.Values{instance.Parameter: {raw}})
	if err != nil {
		return nil, err
	}
	if _, err := a.Locate([]instance.Descriptor{*want.Descriptor}); err != nil {
		return nil, err
	}
	return a.Verify(want)
}

type change struct {
	header, claims object
	expect         func(*instance.Expected)
	want           error
}

// run wants each change to give its cause, with the code of section 8.9 under which it is listed.
func run(t *testing.T, key *jwttest.Key, header, claims object, base func() instance.Expected, cases map[oauth.Code]map[string]change) {
	for code, changes := range cases {
		for name, c := range changes {
			t.Run(name, func(t *testing.T) {
				want := base()
				if c.expect != nil {
					c.expect(&want)
				}
				got, err := verify(key.Sign(header.With(c.header), claims.With(c.claims)), want)
				if !errors.Is(err, c.want) || (err != nil && oauth.AsError(err).Code != code) {
					t.Fatalf("got %v, want %s: %v", err, code, c.want)
				}
				if err == nil && (got.Subject() != subject || got.Issuer() != issuer || !got.Profiles().Has("client_instance") || got.Key().IsZero()) {
					t.Errorf("got %+v", got)
				}
			})
		}
	}
}

func TestVerify(t *testing.T) {
	key, certificate := jwttest.NewKey(t, jwt.ES256), jwttest.NewCA(t)
	byCertificate := object{"cnf": object{"x5t#S256": certbound.Thumbprint(certificate.Certificate)}}
	cases := map[oauth.Code]map[string]change{
		"": {
			"good":                      {},
			"for the token endpoint":    {claims: object{"aud": []string{"x", server + "/token"}}},
			"an allowed profile":        {claims: object{"sub_profile": "AI_agent"}},
			"unknown members":           {claims: object{"x": 1, "cnf": object{"jkt": "k", "kid": "x"}}},
			"bound to the certificate":  {claims: byCertificate, expect: func(e *instance.Expected) { e.Certificates = certificate.Chain() }},
			"the whole of trust_domain": {expect: func(e *instance.Expected) { e.Descriptor.SPIFFEID = "" }},
		},
		oauth.InvalidRequest: {
			"another typ":    {header: object{"typ": "at+jwt"}, want: jwt.ErrType},
			"no typ":         {header: object{"typ": nil}, want: jwt.ErrType},
			"no cnf":         {claims: object{"cnf": nil}, want: instance.ErrBinding},
			"two bindings":   {claims: object{"cnf": object{"jkt": "k", "x5t#S256": "c"}}, want: instance.ErrBinding},
			"another key":    {claims: object{"cnf": object{"jkt": "K"}}, want: instance.ErrPossession},
			"no certificate": {claims: byCertificate, want: instance.ErrPossession},
			"a broken proof": {expect: func(e *instance.Expected) { e.KeyThumbprint, e.ProofError = "", io.EOF }, want: io.EOF},
			"bound further up": {claims: byCertificate, expect: func(e *instance.Expected) {
				e.Certificates = []*x509.Certificate{certificate.SVID(subject).Certificate, certificate.Certificate}
			}, want: instance.ErrPossession},
		},
		oauth.InvalidGrant: {
			"alg none":            {header: object{"alg": "none"}, want: jwt.ErrAlgorithm},
			"an unlisted alg":     {expect: func(e *instance.Expected) { e.Descriptor.Algorithms = []jwt.Algorithm{"RS256"} }, want: jwt.ErrAlgorithm},
			"crit":                {header: object{"crit": []string{"x"}}, want: jwt.ErrCritical},
			"another's signature": {expect: func(e *instance.Expected) { e.Keys.JWTKeys[0].Public = certificate.PublicKey }, want: jwt.ErrSignature},
			"another issuer":      {claims: object{"iss": issuer + "/"}, want: instance.ErrUnknownIssuer},
			"another server":      {claims: object{"aud": server + "/"}, want: jwt.ErrAudience},
			"another client":      {claims: object{"client_id": "https://APP.test/c"}, want: instance.ErrClientID},
			"a null client":       {claims: object{"client_id": json.RawMessage("null")}, want: instance.ErrClientID},
			"no client":           {claims: object{"client_id": nil}, want: instance.ErrNoClientID},
			"expired":             {claims: object{"exp": now - 60}, want: jwt.ErrExpired},
			"not valid yet":       {claims: object{"nbf": now + 61}, want: jwt.ErrNotYetValid},
			"too long a life":     {claims: object{"exp": now + 3601}, want: jwt.ErrLifetime},
			"outside spiffe_id":   {claims: object{"sub": "spiffe://td.test/other/1"}, want: svid.ErrOutside},
			"not a SPIFFE ID":     {claims: object{"sub": "app"}, want: svid.ErrID},
			"an unknown syntax":   {expect: func(e *instance.Expected) { e.Descriptor.SubjectSyntax = "x" }, want: instance.ErrSubjectSyntax},
			"act":                 {claims: object{"act": json.RawMessage("null")}, want: instance.ErrHasActor},
			"a profile not given": {claims: object{"sub_profile": "user"}, want: profile.ErrNotAllowed},
			"a client's profile":  {claims: object{"sub_profile": "web_app"}, want: profile.ErrLocation},
		},
	}
	for _, name := range []string{"sub", "aud", "exp", "iat", "jti"} {
		cases[oauth.InvalidGrant]["no "+name] = change{claims: object{name: nil}, want: jwt.ErrMissingClaim}
	}
	run(t, key, goodHeader, goodClaims, func() instance.Expected { return expecting(key) }, cases)
}

func TestVerifyRawSVID(t *testing.T) { // section 8.8
	key, ca := jwttest.NewKey(t, jwt.ES256), jwttest.NewCA(t)
	base := func() instance.Expected {
		e := expecting(key)
		e.Descriptor.JWKSURI, e.Descriptor.BundleEndpoint = "", issuer+"/bundle"
		e.Keys.Roots, e.Certificates = ca.Chain(), ca.SVID(subject).Chain()
		return e
	}
	claims := goodClaims.With(object{"client_id": nil, "iat": nil, "jti": nil})
	run(t, key, nil, claims, base, map[oauth.Code]map[string]change{
		"": {"good": {}},
		oauth.InvalidRequest: {
			"only a DPoP key":       {expect: func(e *instance.Expected) { e.Certificates = nil }, want: instance.ErrPossession},
			"a neighbour's SVID":    {expect: func(e *instance.Expected) { e.Certificates = ca.SVID(subject + "0").Chain() }, want: instance.ErrOtherID},
			"a self-made SVID":      {expect: func(e *instance.Expected) { e.Certificates = jwttest.NewCA(t).SVID(subject).Chain() }, want: svid.ErrCertificate},
			"client_id demands typ": {claims: object{"client_id": client}, want: jwt.ErrType},
		},
		oauth.InvalidGrant: {
			"as the credential": {expect: func(e *instance.Expected) { e.AsCredential = true }, want: instance.ErrNoClientID},
			"outside spiffe_id": {claims: object{"sub": "spiffe://td.test/other"}, want: svid.ErrOutside},
			"another server":    {claims: object{"aud": "x"}, want: jwt.ErrAudience},
			"iat is ahead":      {claims: object{"iat": now + 61}, want: jwt.ErrFuture},
			"act":               {claims: object{"act": object{}}, want: instance.ErrHasActor},
		},
	})
	want := base()
	if got, err := verify(key.Sign(nil, claims), want); err != nil || got.Key() != (oauth.Confirmation{CertificateThumbprint: certbound.Thumbprint(want.Certificates[0])}) {
		t.Errorf("it must be bound to the certificate alone: %+v, %v", got, err)
	}
}

func TestMint(t *testing.T) {
	key := jwttest.NewKey(t, jwt.ES256)
	s := instance.Statement{Issuer: issuer, Subject: subject, ClientID: client, Server: server, Profiles: profile.Of("ai_agent"), Lifetime: time.Minute}
	if _, err := instance.Mint(key.Signer, s, time.Unix(now, 0)); !errors.Is(err, instance.ErrBinding) {
		t.Errorf("with no key: %v", err)
	}
	s.Key.KeyThumbprint = "k"
	raw, err := instance.Mint(key.Signer, s, time.Unix(now, 0))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := verify(raw, expecting(key)); err != nil || got.Profiles().String() != "client_instance ai_agent" || got.Claims().Expiry != now+60 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzVerify(f *testing.F) {
	key := jwttest.NewKey(f, jwt.EdDSA)
	f.Add(`{"alg":"EdDSA","typ":"client-instance+jwt"}`, string(jwttest.JSON(f, goodClaims)))
	f.Fuzz(func(t *testing.T, header, claims string) {
		got, err := verify(key.SignRaw(header, claims), expecting(key))
		if err != nil && oauth.AsError(err).Temporary() {
			t.Errorf("bad input is taken for a fault of ours: %v", err)
		}
		if err == nil && (got.Key().KeyThumbprint != "k" || got.Issuer() != issuer || newDescriptor().Endorses(got.Subject()) != nil) {
			t.Errorf("accepted %+v", got)
		}
	})
}
