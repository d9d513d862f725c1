package pki_test

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/pki/pkitest"
)

func TestOnlyTheScrapersCertificatePassesForIt(t *testing.T) {
	now := time.Now()
	ownPair := must(pki.NewCA(now))
	own, withdrawn := must(pki.ParseCA(ownPair)), must(pki.ParseCA(must(pki.NewCA(now))))
	foreign := must(pki.ParseCA(must(pki.NewWorkloadCA(now)))) // It is in the bundle, as a CA of cert-manager's may be.
	roots := must(pki.Pool(slices.Concat(own.Certificate(), foreign.Certificate())))
	leaf := func(pair pki.Pair, err error) *x509.Certificate {
		return must(pki.ParseFirst(must(pair, err).Certificate))
	}
	scraper := leaf(own.IssueScraper(now))

	signer := must(pki.ParseIssued(ownPair))
	serving := &x509.Certificate{
		Subject: pkix.Name{CommonName: scraper.Subject.CommonName}, NotAfter: scraper.NotAfter, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	serving = must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, serving, signer.Leaf(), pkitest.NewKey(t).Public(), signer.Key))))

	for name, c := range map[string]struct {
		leaf *x509.Certificate
		want error
	}{
		"the scraper's":                     {scraper, nil},
		"a server's":                        {leaf(own.Issue(hosts, now)), pki.ErrNotScraper},
		"a server's with the same name":     {serving, pki.ErrNotOwnCA},
		"of another CA in the bundle":       {leaf(foreign.IssueScraper(now)), pki.ErrNotOwnCA},
		"of a CA that is not in the bundle": {leaf(withdrawn.IssueScraper(now)), pki.ErrNotOwnCA},
		"expired":                           {leaf(own.IssueScraper(now.Add(-pki.LeafLifetime - time.Minute))), pki.ErrNotOwnCA},
	} {
		if err := pki.VerifyScraper(c.leaf, roots, now); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}

	_, err := scraper.Verify(x509.VerifyOptions{Roots: roots})
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); !ok || invalid.Reason != x509.IncompatibleUsage {
		t.Errorf("as a server's, the scraper's certificate got %v", err)
	}
}
