// Package pkitest is somebody else's certificate authority, for tests: a root and an intermediate that signs.
package pkitest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"slices"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/pki"
)

// Authority signs whatever it is given.
type Authority struct {
	// Root is in PEM.
	Root         []byte
	intermediate *x509.Certificate
	key          crypto.Signer
}

// New makes an authority that is valid for years around now.
func New(t testing.TB) *Authority {
	t.Helper()
	template := func() *x509.Certificate {
		return &x509.Certificate{
			Subject: pkix.Name{CommonName: rand.Text()}, NotBefore: time.Now().AddDate(-5, 0, 0), NotAfter: time.Now().AddDate(20, 0, 0),
			IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
		}
	}
	rootKey, key, self := NewKey(t), NewKey(t), template()
	root := sign(t, self, self, rootKey, rootKey)
	return &Authority{Root: encode(root), intermediate: sign(t, template(), root, key, rootKey), key: key}
}

// NewKey makes a P-256 key.
func NewKey(t testing.TB) crypto.Signer {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// Issue certifies key. The pair's chain ends in the root, as some authorities have it.
func (a *Authority) Issue(t testing.TB, template *x509.Certificate, key crypto.Signer) pki.Pair {
	t.Helper()
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		t.Fatal(err)
	}
	return pki.Pair{
		Certificate: slices.Concat(encode(sign(t, template, a.intermediate, key, a.key)), encode(a.intermediate), a.Root),
		Key:         pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
	}
}

func sign(t testing.TB, template, parent *x509.Certificate, key, parentKey crypto.Signer) *x509.Certificate {
	t.Helper()
	der, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), parentKey)
	if err != nil {
		t.Fatal(err)
	}
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	return certificate
}

func encode(certificate *x509.Certificate) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Raw})
}
