package pki

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"strings"
	"time"
)

// scraperName is the common name of the certificate with which a scraper reads the metrics of proxies.
const scraperName = "Lanyard metrics scraper"

// Why a certificate is not the scraper's.
var (
	ErrNotScraper = errors.New("the certificate is not that of the metrics scraper")
	ErrNotOwnCA   = errors.New("the certificate is not a valid client certificate of Lanyard's own CA")
)

// IssueScraper makes the scraper's certificate. It is for a client alone and names no host or pod, so it can pass for
// neither.
func (ca *CA) IssueScraper(now time.Time) (Pair, error) {
	template := leafTemplate(x509.ExtKeyUsageClientAuth, now)
	template.Subject = pkix.Name{CommonName: scraperName}
	return create(template, ca)
}

// VerifyScraper fails unless a certificate is one that IssueScraper made, under a CA among roots, which must not be nil.
func VerifyScraper(leaf *x509.Certificate, roots *x509.CertPool, now time.Time) error {
	if leaf.Subject.CommonName != scraperName {
		return ErrNotScraper
	}
	// The roots may include a CA of cert-manager's, from which a tenant can get any name. So the root itself must have
	// signed, with no intermediate, and must be one of Lanyard's.
	if !strings.HasPrefix(leaf.Issuer.CommonName, caName+" ") {
		return ErrNotOwnCA
	}
	if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}); err != nil {
		return fmt.Errorf("%w: %w", ErrNotOwnCA, err)
	}
	return nil
}

// SelfSigned makes a serving certificate that proves nothing, for a listener whose clients do not verify it.
func SelfSigned(now time.Time) (tls.Certificate, error) {
	template := leafTemplate(x509.ExtKeyUsageServerAuth, now)
	template.NotAfter = now.Add(caLifetime)
	pair, err := create(template, nil)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(pair.Certificate, pair.Key)
}
