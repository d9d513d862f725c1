package controllers_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/clientmeta"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const (
	workload    = "{workload: {serviceAccounts: [checkout]}}"
	keptKey     = "{workload: {serviceAccounts: [checkout]}, authMethod: private_key_jwt}"
	ordersSpec  = "{resource: 'http://orders.TENANT.svc', scopes: [read], access: [{clients: [{name: checkout}]}]}"
	fullestSpec = `{issuer: 'https://auth.example.com', service: {type: NodePort, annotations: {a: b}},
  podTemplate: {labels: {team: a}, tolerations: [{operator: Exists}], resources: {limits: {memory: 1Gi}}},
  storage: {embedded: {volumeClaim: {resources: {requests: {storage: 1Gi}}}}}}`
)

// oneOfEach has every kind, and every sort of object that the operator makes.
var oneOfEach = []struct{ kind, name, spec string }{
	{v1alpha1.KindAuthorizationServer, "default", fullestSpec},
	{v1alpha1.KindAuthorizationServer, "replicated", "{replicas: 2, storage: {valkey: {secretRef: {name: valkey}}}}"},
	{v1alpha1.KindAuthorizationServer, "outside", "{issuer: 'https://login.example.com', external: {}}"},
	{v1alpha1.KindInstanceIssuer, "default", "{}"},
	{v1alpha1.KindInstanceIssuer, "outside", "{external: {issuer: 'https://ci.example.com', keys: {jwksURI: 'https://ci.example.com/keys'}}}"},
	{v1alpha1.KindClientAttester, "default", "{}"},
	{v1alpha1.KindOAuthClient, "checkout", workload},
	{v1alpha1.KindOAuthClient, "kept", keptKey},
	{v1alpha1.KindProtectedResource, "orders", ordersSpec},
	{v1alpha1.KindInstanceRevocation, "lost", "{podName: lost, instanceIssuer: default}"},
}

// createValkeySecret makes the one Secret that oneOfEach refers to.
func (c *cluster) createValkeySecret() {
	c.Helper()
	c.create(&corev1.Secret{ObjectMeta: c.own("valkey"), StringData: map[string]string{names.ValkeyURLKey: "valkey://valkey"}})
}

// settle waits until all of oneOfEach is Ready, with no warning.
func (c *cluster) settle() {
	c.Helper()
	c.serve(c.ref(v1alpha1.KindAuthorizationServer, "default"))
	// Its first pods earn it rolling updates, which are a new generation of the Deployment.
	replicated := c.ref(v1alpha1.KindAuthorizationServer, "replicated")
	c.reportPods(replicated, 2)
	c.deployment(replicated, func(d *appsv1.Deployment) bool { return d.Spec.Strategy.RollingUpdate != nil })
	c.serve(replicated)
	await[policyv1.PodDisruptionBudget](c, names.ServerService(replicated.Name))
	for _, o := range oneOfEach {
		c.statusWhere(c.ref(o.kind, o.name), func(s status) bool { return len(s.Conditions) == 1 })
	}
	c.certificate(names.IssuerTLS)
}

func TestAnyOrderOfApplyConverges(t *testing.T) {
	for seed := range uint64(5) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := newCluster(t)
			c.createValkeySecret()
			random := rand.New(rand.NewPCG(seed, 1))
			startAt := random.IntN(len(oneOfEach))
			for n, i := range random.Perm(len(oneOfEach)) {
				if n == startAt {
					c.start()
				}
				ref := c.declare(oneOfEach[i].kind, oneOfEach[i].name, oneOfEach[i].spec)
				if n >= startAt && random.IntN(2) == 0 {
					c.statusWhere(ref, func(status) bool { return true })
				}
			}
			c.settle()

			const identity = "https://id.example.com"
			checkout := c.ready(c.ref(v1alpha1.KindOAuthClient, "checkout"))
			var document clientmeta.Document
			c.must(json.Unmarshal([]byte(checkout.Document), &document))
			issuer := c.ready(c.ref(v1alpha1.KindInstanceIssuer, "default"))
			for _, field := range [][2]string{
				{checkout.ClientID, identity + "/clients/" + c.tenant + "/checkout"},
				{document.ClientID, checkout.ClientID},
				{document.InstanceIssuers[0].JWKSURI, identity + "/issuers/default/jwks.json"},
				{checkout.JWKS, ""},
				{issuer.Issuer, identity + "/issuers/default"},
				{issuer.TrustDomain, "cluster.local"},
				{c.ready(c.ref(v1alpha1.KindInstanceIssuer, "outside")).JWKS, ""},
				{c.ready(c.ref(v1alpha1.KindClientAttester, "default")).Issuer, identity + "/attesters/default"},
				{c.ready(c.ref(v1alpha1.KindAuthorizationServer, "outside")).Issuer, "https://login.example.com"},
				{c.ready(c.ref(v1alpha1.KindProtectedResource, "orders")).Issuer, "https://auth.example.com"},
			} {
				if field[0] != field[1] {
					t.Errorf("status has %q, want %q", field[0], field[1])
				}
			}
			if !strings.HasPrefix(checkout.Document, "{\n  \"") {
				t.Errorf("the document is not indented: %s", checkout.Document)
			}

			server := c.ref(v1alpha1.KindAuthorizationServer, "default")
			c.ring(server)
			for _, ref := range []resolve.Ref{
				c.ref(v1alpha1.KindInstanceIssuer, "default"), c.ref(v1alpha1.KindClientAttester, "default"), c.ref(v1alpha1.KindOAuthClient, "kept"),
			} {
				c.ring(ref)
				c.eventually(func() error { return c.may(c.issuerAccount(), "get", "secrets", ref.KeySecret()) })
			}
			for _, secret := range []string{server.KeySecret(), names.CA, "lanyard-server-default-tls"} {
				if c.may(c.issuerAccount(), "get", "secrets", secret) == nil {
					t.Errorf("the issuer may read %s", secret)
				}
			}
		})
	}
}
