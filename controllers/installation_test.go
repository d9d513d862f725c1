package controllers_test

import (
	"crypto/x509"
	"errors"
	"maps"
	"strings"
	"testing"

	coordinationv1 "k8s.io/api/coordination/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/controllers"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

func (c *cluster) recorded(identityURL string) *corev1.ConfigMap {
	c.Helper()
	return await(c, names.IdentityMap, func(m *corev1.ConfigMap) bool {
		return maps.Equal(m.Data, map[string]string{"version": "1", "identityURL": identityURL})
	})
}

func (c *cluster) refused(err error, text string) {
	c.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		c.Fatalf("got the error %v, want one with %q", err, text)
	}
}

func TestTheInstallationNeedsNoResource(t *testing.T) {
	c := newCluster(t)
	c.start()
	service := names.Issuer + "." + c.namespace + ".svc"
	c.certificate(names.IssuerTLS, service, service+".cluster.local", "id.example.com")
	c.recorded("https://id.example.com")
	if bundle := await[corev1.ConfigMap](c, names.CA).Data; len(bundle) != 1 || strings.Contains(bundle[names.CAFile], "PRIVATE") {
		t.Error("the ConfigMap has more than the CA's certificate")
	}
}

// scraper waits until the scraper's Secret holds a key and a certificate that proxies accept now.
func (c *cluster) scraper() (leaf *x509.Certificate) {
	c.Helper()
	c.eventually(func() error {
		data := await[corev1.Secret](c, names.ScraperTLS).Data
		issued, err := pki.ParseIssued(pki.Pair{Certificate: data[corev1.TLSCertKey], Key: data[corev1.TLSPrivateKeyKey]})
		roots, poolErr := pki.Pool([]byte(c.bundle()))
		if err = errors.Join(err, poolErr); err != nil {
			return err
		}
		leaf = issued.Leaf()
		return pki.VerifyScraper(leaf, roots, c.clock.Now())
	})
	return leaf
}

func TestTheScrapersCertificateIsKeptCurrent(t *testing.T) {
	c := newCluster(t)
	c.start()
	first := c.scraper()
	c.rotate(false, "certificate", "issuer") // This is a pass of the installation.
	if !c.scraper().Equal(first) {
		t.Error("a good certificate was replaced")
	}
	c.advance(61*day, func() bool { return !c.scraper().Equal(first) })
	c.delete(await[corev1.Secret](c, names.ScraperTLS))
	second := c.scraper()
	c.delete(await[corev1.Secret](c, names.CA))
	c.advance(0, func() bool { return !c.scraper().Equal(second) })
}

func TestTheIdentityURLChangesOnlyByOverride(t *testing.T) {
	const old, next = "https://id.example.com", "https://next.example.com"
	c := newCluster(t)
	stop := c.start()
	c.defaults()
	checkout := c.declare(v1alpha1.KindOAuthClient, "checkout", workload)
	c.ready(checkout)
	stop()
	standby, err := controllers.New(t.Context(), c.config(), c.options)
	c.must(err)

	c.options.Settings.IdentityURL = next
	for _, override := range []string{"", next, "https://wrong.example.com"} {
		c.options.ReplaceIdentityURL = override
		_, err := controllers.New(t.Context(), c.config(), c.options)
		c.refused(err, "--replace-identity-url="+old)
	}
	c.recorded(old)

	c.options.ReplaceIdentityURL = old
	stop = c.start()
	record := c.recorded(next)
	c.certificate(names.IssuerTLS, "next.example.com")
	c.statusWhere(checkout, func(s status) bool { return strings.HasPrefix(s.ClientID, next) })
	stop()

	// A replica from before the change must not undo it when its turn comes.
	c.takeWrites()
	c.refused(standby.Run(t.Context()), "--replace-identity-url="+next)
	if writes := c.takeWrites(); len(writes) > 0 {
		t.Errorf("it sent %q", writes)
	}

	c.edit(record, func() { record.Data["version"] = "2" })
	_, err = controllers.New(t.Context(), c.config(), c.options)
	c.refused(err, `version "2"`)
}

func TestAnUnreadableCAIsLeftAlone(t *testing.T) {
	c := newCluster(t)
	c.start()
	server, issuer := c.defaults()
	good, leaf := await[corev1.Secret](c, names.CA), c.certificate(names.IssuerTLS)
	for cause, damage := range map[string]func(*corev1.Secret){
		"not a CA's certificate and key": func(s *corev1.Secret) { s.Data[corev1.TLSPrivateKeyKey] = []byte("broken") },
		`format "3"`:                     func(s *corev1.Secret) { s.Annotations["lanyard.dev/format"] = "3" },
	} {
		secret := await[corev1.Secret](c, names.CA)
		c.edit(secret, func() { damage(secret) })
		c.condition(server, v1alpha1.ConditionStalled, v1alpha1.ReasonUnreadableSecret, cause)
		c.condition(issuer, v1alpha1.ConditionWarning, v1alpha1.ReasonUnreadableSecret, cause)
		if await[corev1.Secret](c, names.CA).ResourceVersion != secret.ResourceVersion || !c.certificate(names.IssuerTLS).Equal(leaf) {
			t.Errorf("%s: the CA or a certificate was written", cause)
		}
		c.edit(secret, func() { secret.Data, secret.Annotations = maps.Clone(good.Data), maps.Clone(good.Annotations) })
		c.ready(server)
		c.statusWhere(issuer, func(s status) bool { return len(s.Conditions) == 1 })
	}
}

func TestALeaderReleasesItsLease(t *testing.T) {
	c := newCluster(t)
	c.options.LeaderElect = true
	holder := func(l *coordinationv1.Lease) string { return *l.Spec.HolderIdentity }
	stopFirst := c.start()
	c.ready(c.declare(v1alpha1.KindClientAttester, "first", "{}"))
	first := holder(await[coordinationv1.Lease](c, "lanyard-operator"))

	stopSecond := c.start() // It is ready without leading.
	stopFirst()
	if holder(await[coordinationv1.Lease](c, "lanyard-operator")) == first {
		t.Error("the lease was left to expire")
	}
	c.ready(c.declare(v1alpha1.KindClientAttester, "second", "{}"))
	stopSecond()
	if got := holder(await[coordinationv1.Lease](c, "lanyard-operator")); got != "" {
		t.Errorf("%s holds the lease", got)
	}
}
