package pki_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/pki"
)

var hosts = []string{"server.lanyard.svc", "127.0.0.1", "::1"}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newCA() *pki.CA { return must(pki.ParseCA(must(pki.NewCA(time.Now())))) }

func leaf(p pki.Pair) *x509.Certificate { return must(tls.X509KeyPair(p.Certificate, p.Key)).Leaf }

func TestAnIssuedCertificateServesItsHostsAlone(t *testing.T) {
	ca, now := newCA(), time.Now()
	certificate, roots := leaf(must(ca.Issue(hosts, now))), must(pki.Pool(ca.Certificate()))
	for name, c := range map[string]struct {
		options x509.VerifyOptions
		want    bool
	}{
		"a name":             {x509.VerifyOptions{DNSName: hosts[0]}, true},
		"an address":         {x509.VerifyOptions{DNSName: "::1"}, true},
		"a clock behind":     {x509.VerifyOptions{CurrentTime: now.Add(-30 * time.Minute)}, true},
		"another name":       {x509.VerifyOptions{DNSName: "other.lanyard.svc"}, false},
		"after its lifetime": {x509.VerifyOptions{CurrentTime: now.Add(pki.LeafLifetime + time.Second)}, false},
		"as a client":        {x509.VerifyOptions{KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}, false},
	} {
		c.options.Roots = roots
		if _, err := certificate.Verify(c.options); (err == nil) != c.want {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRenewAt(t *testing.T) {
	ca, now := newCA(), time.Now().Truncate(time.Second)
	good := must(ca.Issue(hosts, now))
	if at := ca.RenewAt(good, hosts); !at.Equal(now.Add(60 * 24 * time.Hour)) {
		t.Errorf("a good one is renewed at %s", at)
	}
	for name, p := range map[string]pki.Pair{
		"unreadable":          {},
		"with another key":    {Certificate: good.Certificate, Key: must(ca.Issue(hosts, now)).Key},
		"another authority's": must(newCA().Issue(hosts, now)),
		"for another host":    must(ca.Issue([]string{"x", hosts[1], hosts[2]}, now)),
		"for a host too many": must(ca.Issue(append([]string{"x"}, hosts...), now)),
	} {
		if at := ca.RenewAt(p, hosts); !at.IsZero() {
			t.Errorf("%s: renewed at %s", name, at)
		}
	}
}

func TestParseCA(t *testing.T) {
	good, other := must(pki.NewCA(time.Now())), must(pki.NewCA(time.Now()))
	for name, p := range map[string]pki.Pair{"empty": {}, "another key": {Certificate: good.Certificate, Key: other.Key}, "a leaf": must(newCA().Issue(hosts, time.Now()))} {
		if _, err := pki.ParseCA(p); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	if got := must(pki.ParseCA(pki.Pair{Certificate: slices.Concat(good.Certificate, good.Key), Key: good.Key})).Certificate(); !bytes.Equal(got, good.Certificate) {
		t.Error("Certificate gives more than the certificate")
	}
	if _, err := pki.Pool(good.Key); err == nil {
		t.Error("a key is taken for a bundle")
	}
}

func TestServerConfigFollowsARenewal(t *testing.T) {
	dir, ca := t.TempDir(), newCA()
	if _, err := pki.ServerConfig(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("with no files: %v", err)
	}
	synctest.Test(t, func(t *testing.T) {
		first, second := must(ca.Issue(hosts, time.Now())), must(ca.Issue(hosts, time.Now()))
		write := func(name string, data []byte) {
			if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
				t.Fatal(err)
			}
			time.Sleep(6 * time.Second)
		}
		write("tls.crt", first.Certificate)
		write("tls.key", first.Key)
		config := must(pki.ServerConfig(dir))
		write("tls.crt", second.Certificate)
		if !must(config.GetCertificate(nil)).Leaf.Equal(leaf(first)) {
			t.Error("half a renewal must leave the old pair")
		}
		write("tls.key", second.Key)
		if !must(config.GetCertificate(nil)).Leaf.Equal(leaf(second)) {
			t.Error("the renewal is not served")
		}
	})
}
