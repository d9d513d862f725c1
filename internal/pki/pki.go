// Package pki is Lanyard's own certificate authority, for the TLS of its own listeners.
package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"time"
)

const (
	// caName begins the common name of Lanyard's own CA.
	caName     = "Lanyard CA"
	caLifetime = 10 * 365 * 24 * time.Hour
	// LeafLifetime is the life of a serving certificate. It is renewed with a third of that left.
	LeafLifetime = 90 * 24 * time.Hour
	backdate     = time.Hour
)

// Pair is a certificate and its private key, in PEM.
type Pair struct {
	Certificate []byte `json:"certificate"`
	Key         []byte `json:"key"`
}

// CA signs serving certificates, and the scraper's.
type CA struct {
	certificate *x509.Certificate
	key         crypto.Signer
}

// NewCA makes an authority.
func NewCA(now time.Time) (Pair, error) { return newCA(caName, now) }

// NewWorkloadCA makes an authority for the certificates of pods.
func NewWorkloadCA(now time.Time) (Pair, error) { return newCA("Lanyard workload CA", now) }

func newCA(name string, now time.Time) (Pair, error) {
	return create(&x509.Certificate{
		Subject:   pkix.Name{CommonName: name + " " + rand.Text()[:8]},
		NotBefore: now.Add(-backdate), NotAfter: now.Add(caLifetime),
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
		KeyUsage: x509.KeyUsageCertSign,
	}, nil)
}

// ParseCA reads what NewCA made.
func ParseCA(p Pair) (*CA, error) {
	parsed, err := tls.X509KeyPair(p.Certificate, p.Key)
	if err != nil {
		return nil, fmt.Errorf("reading the CA: %w", err)
	}
	key, ok := parsed.PrivateKey.(crypto.Signer)
	if !ok || !parsed.Leaf.IsCA {
		return nil, errors.New("reading the CA: the certificate is not that of an authority")
	}
	return &CA{certificate: parsed.Leaf, key: key}, nil
}

// Certificate returns the authority's own certificate in PEM, and nothing else that was stored beside it.
func (ca *CA) Certificate() []byte { return encodeCertificate(ca.certificate.Raw) }

// ParseRetiredCA reads what Certificate returned. The result cannot issue.
func ParseRetiredCA(certificate []byte) (*CA, error) {
	parsed, err := ParseFirst(certificate)
	if err != nil {
		return nil, fmt.Errorf("reading the CA: %w", err)
	}
	return &CA{certificate: parsed}, nil
}

// NotAfter returns the end of the authority's life.
func (ca *CA) NotAfter() time.Time { return ca.certificate.NotAfter }

// RawIssuer returns the name of whoever signed the authority's own certificate.
func (ca *CA) RawIssuer() []byte { return ca.certificate.RawIssuer }

// Signed reports whether p is a pair that this authority issued.
func (ca *CA) Signed(p Pair) bool {
	parsed, err := tls.X509KeyPair(p.Certificate, p.Key)
	return err == nil && parsed.Leaf.CheckSignatureFrom(ca.certificate) == nil
}

// Issue makes a serving certificate for DNS names and IP addresses.
func (ca *CA) Issue(hosts []string, now time.Time) (Pair, error) {
	template := leafTemplate(x509.ExtKeyUsageServerAuth, now)
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return create(template, ca)
}

func leafTemplate(usage x509.ExtKeyUsage, now time.Time) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{Organization: []string{"Lanyard"}},
		NotBefore: now.Add(-backdate), NotAfter: now.Add(LeafLifetime),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{usage},
	}
}

// RenewAt returns when p must be replaced. That is at once, the zero time, if it is unreadable, another
// authority's, or not for exactly these hosts.
func (ca *CA) RenewAt(p Pair, hosts []string) time.Time {
	parsed, err := tls.X509KeyPair(p.Certificate, p.Key)
	if err != nil || parsed.Leaf.CheckSignatureFrom(ca.certificate) != nil ||
		len(parsed.Leaf.DNSNames)+len(parsed.Leaf.IPAddresses) != len(hosts) || !covers(parsed.Leaf, hosts) {
		return time.Time{}
	}
	return parsed.Leaf.NotAfter.Add(-LeafLifetime / 3)
}

func create(template *x509.Certificate, ca *CA) (Pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Pair{}, err
	}
	if ca == nil {
		ca = &CA{certificate: template, key: key}
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, ca.certificate, key.Public(), ca.key)
	if err != nil {
		return Pair{}, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return Pair{}, err
	}
	return Pair{
		Certificate: encodeCertificate(certificate),
		Key:         pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
	}, nil
}

// Pool reads a bundle of authorities.
func Pool(bundle []byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(bundle) {
		return nil, ErrNoCertificate
	}
	return pool, nil
}

func encodeCertificate(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}
