package certbound_test

import (
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"errors"
	"net"
	"net/url"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

func TestNameMatches(t *testing.T) { // section 2.1.2
	leaf := jwttest.NewCA(t).Issue(x509.Certificate{
		Subject:  pkix.Name{CommonName: "cn.test", Organization: []string{"A, B"}},
		DNSNames: []string{"app.test", "*.wild.test"}, URIs: []*url.URL{{Scheme: "urn", Opaque: "x:app"}},
		IPAddresses: []net.IP{net.ParseIP("2001:db8::1")}, EmailAddresses: []string{"app@mail.test"},
	})
	for want, names := range map[bool][]certbound.Name{
		true: {{SubjectDN: `CN=cn.test,O=A\, B`}, {DNS: "APP.test"}, {URI: "urn:x:app"}, {IP: "2001:DB8:0::1"}, {Email: "app@mail.test"}},
		false: {
			{}, {DNS: "app.test", URI: "urn:x:app"}, {SubjectDN: "CN=cn.test"}, {SubjectDN: `O=A\, B,CN=cn.test`},
			{DNS: "cn.test"}, {DNS: "a.wild.test"}, {URI: "urn:x:ap"}, {IP: "2001:db8::2"}, {IP: "text"}, {Email: "mail.test"},
		},
	} {
		for _, name := range names {
			if name.Matches(leaf.Certificate) != want {
				t.Errorf("%+v: want %v", name, want)
			}
		}
	}
}

func TestVerifyPKI(t *testing.T) {
	ca, roots, now, names := jwttest.NewCA(t), x509.NewCertPool(), time.Now(), []string{"app.test"}
	roots.AddCert(ca.Certificate)
	middle := ca.Issue(x509.Certificate{Subject: pkix.Name{CommonName: "middle"}, IsCA: true, KeyUsage: x509.KeyUsageCertSign})
	leaf, other := middle.Issue(x509.Certificate{DNSNames: names}), jwttest.NewCA(t)
	for name, c := range map[string]struct {
		chain []*x509.Certificate
		roots *x509.CertPool
		want  error
	}{
		"good":             {append(leaf.Chain(), middle.Certificate), roots, nil},
		"none":             {nil, roots, certbound.ErrMissing},
		"no authorities":   {append(leaf.Chain(), middle.Certificate), nil, certbound.ErrUntrusted},
		"a gap":            {leaf.Chain(), roots, certbound.ErrUntrusted},
		"brings its root":  {append(other.Issue(x509.Certificate{DNSNames: names}).Chain(), other.Certificate), roots, certbound.ErrUntrusted},
		"expired":          {ca.Issue(x509.Certificate{DNSNames: names, NotAfter: now.Add(-time.Hour)}).Chain(), roots, certbound.ErrUntrusted},
		"for servers only": {ca.Issue(x509.Certificate{DNSNames: names, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}).Chain(), roots, certbound.ErrUntrusted},
		"named further up": {append(ca.Issue(x509.Certificate{DNSNames: []string{"b.test"}}).Chain(), leaf.Certificate), roots, certbound.ErrName},
	} {
		if err := certbound.VerifyPKI(c.chain, c.roots, certbound.Name{DNS: "app.test"}, now); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestVerifySelfSigned(t *testing.T) {
	own, other := jwttest.NewCA(t), jwttest.NewCA(t)
	for want, chain := range map[error][]*x509.Certificate{nil: own.Chain(), certbound.ErrMissing: nil, certbound.ErrKey: {other.Certificate, own.Certificate}} {
		if err := certbound.VerifySelfSigned(chain, own.Key.Set()); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	if sum := sha256.Sum256(own.Raw); certbound.Thumbprint(own.Certificate) != base64.RawURLEncoding.EncodeToString(sum[:]) {
		t.Error("the thumbprint is not the hash of the DER")
	}
}
