package pki

import (
	"crypto/tls"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestThePublicPairIsServedForItsNames(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	write := func(certificateFile, keyFile string, hosts ...string) Issued {
		pair, err := NewCA(now)
		check(err)
		ca, err := ParseCA(pair)
		check(err)
		pair, err = ca.Issue(hosts, now)
		check(err)
		check(os.WriteFile(filepath.Join(dir, certificateFile), pair.Certificate, 0o600))
		check(os.WriteFile(filepath.Join(dir, keyFile), pair.Key, 0o600))
		issued, err := ParseIssued(pair)
		check(err)
		return issued
	}
	own := write("tls.crt", "tls.key", "service", "auth.example.com")
	config, err := serverConfig(dir, func() time.Time { return now })
	check(err)
	serves := func(when, name string, want Issued) {
		t.Helper()
		now = now.Add(2 * reloadAfter)
		got, err := config.GetCertificate(&tls.ClientHelloInfo{ServerName: name})
		if check(err); !got.Leaf.Equal(want.Leaf()) {
			t.Errorf("%s, %q gets the certificate for %v", when, name, got.Leaf.DNSNames)
		}
	}

	serves("with no public pair", "auth.example.com", own)
	public := write(PublicCertificateFile, PublicKeyFile, "auth.example.com")
	serves("with one", "Auth.Example.com", public)
	serves("with one", "service", own)
	serves("with one", "", own)

	public = write(PublicCertificateFile, PublicKeyFile, "auth.example.com", "192.0.2.1")
	serves("after a renewal", "auth.example.com", public)
	serves("with an address in it", "", public)

	check(os.WriteFile(filepath.Join(dir, PublicKeyFile), []byte("half written"), 0o600))
	serves("while it cannot be read", "auth.example.com", public)
	now = now.Add(LeafLifetime)
	serves("once it has expired", "auth.example.com", own)

	serves("with a new one", "auth.example.com", write(PublicCertificateFile, PublicKeyFile, "auth.example.com"))
	check(os.Remove(filepath.Join(dir, PublicCertificateFile)))
	serves("once it is gone", "auth.example.com", own)
}
