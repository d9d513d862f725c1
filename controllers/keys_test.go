package controllers_test

import (
	"bytes"
	"errors"
	"net/http"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const day = 24 * time.Hour

// advance moves the clock on, and then lets it tick until done, as a real one would.
func (c *cluster) advance(by time.Duration, done func() bool) {
	c.Helper()
	c.clock.Step(by)
	c.eventually(func() error {
		if c.clock.Step(time.Millisecond); !done() {
			return errors.New("nothing came due")
		}
		return nil
	})
}

func (c *cluster) signingKey(ring keys.Ring) jwt.Key {
	c.Helper()
	signer, ok := ring.Signer(ring.Public(), c.clock.Now())
	if !ok {
		c.Fatal("no key signs")
	}
	return signer.Key()
}

func TestKeysRotateByTheClock(t *testing.T) {
	for _, tc := range []struct {
		kind, spec     string
		period, retain time.Duration
	}{
		{v1alpha1.KindInstanceIssuer, "{signing: {rotationPeriod: 2h}}", 2 * time.Hour, 2 * time.Minute},
		{v1alpha1.KindClientAttester, "{}", day, time.Hour},
		{v1alpha1.KindAuthorizationServer, "{}", 30 * day, 30 * time.Minute},
		{v1alpha1.KindOAuthClient, keptKey, 30 * day, time.Minute},
	} {
		t.Run(tc.kind, func(t *testing.T) {
			c := newCluster(t)
			c.start()
			c.defaults()
			ref := c.declare(tc.kind, "rotating", tc.spec)
			first := c.ring(ref)
			old := c.signingKey(first)

			c.advance(tc.period, func() bool { return len(c.ring(ref).Public()) == 3 })
			second := c.ring(ref)
			if current := c.signingKey(second); current.ID == old.ID || !first.Public().Has(current.ID) || !second.Public().Has(old.ID) {
				t.Error("the key published a period ahead must sign now, and the old one must stay")
			}
			c.advance(tc.retain+2*jwt.Skew, func() bool { return !c.ring(ref).Public().Has(old.ID) })
			if got := c.ring(ref); len(got.Public()) != 2 || c.signingKey(got).ID != c.signingKey(second).ID {
				t.Error("more changed than that the old key went")
			}
		})
	}
}

func TestANewAlgorithmIsPublishedBeforeItSigns(t *testing.T) {
	c := newCluster(t)
	c.start()
	issuer := c.declare(v1alpha1.KindInstanceIssuer, "default", "{}")
	old := c.signingKey(c.ring(issuer))
	c.respec(issuer, "{signing: {algorithm: EdDSA}}")
	ring := c.ring(issuer)
	if c.signingKey(ring).ID != old.ID {
		t.Error("the key changed at once")
	}
	if c.clock.Step(keys.MinLead); c.signingKey(ring).Algorithm != "EdDSA" {
		t.Error("the new algorithm does not sign")
	}
}

func TestOnlyNewCredentialsRollTheServer(t *testing.T) {
	c := newCluster(t)
	c.start()
	server, _ := c.defaults()
	const tlsSecret = "lanyard-server-default-tls"
	service := "lanyard-server-default." + c.namespace + ".svc"
	leaf, issuerLeaf := c.certificate(tlsSecret, service, service+".cluster.local"), c.certificate(names.IssuerTLS)
	generation, jwks := c.deployment(server).Generation, c.ready(server).JWKS

	c.advance(61*day, func() bool {
		return !c.certificate(tlsSecret).Equal(leaf) && !c.certificate(names.IssuerTLS).Equal(issuerLeaf) && c.ready(server).JWKS != jwks
	})
	if c.deployment(server).Generation != generation {
		t.Fatal("a rotation or a renewal rolled the server")
	}

	rolls := func(change func()) {
		t.Helper()
		change()
		generation = c.deployment(server, func(d *appsv1.Deployment) bool { return d.Generation > generation }).Generation
		c.condition(server, v1alpha1.ConditionReconciling, v1alpha1.ReasonProgressing, "waiting for the pods")
		c.serve(server)
	}
	rolls(func() {
		c.respec(server, "{issuer: 'https://Auth.example.com', mtls: {url: 'https://192.0.2.1:9443'}}")
	})
	c.certificate(tlsSecret, service, "auth.example.com", "192.0.2.1")
	rolls(func() { c.respec(server, "{}") })
	if c.certificate(tlsSecret, service).VerifyHostname("auth.example.com") == nil {
		t.Error("the certificate keeps a name that the spec has dropped")
	}

	old := c.signingKey(c.ring(server))
	rolls(func() { c.delete(await[corev1.Secret](c, server.KeySecret())) })
	if c.ring(server).Public().Has(old.ID) {
		t.Error("a lost key is still published")
	}
	leaf = c.certificate(tlsSecret)
	rolls(func() { c.delete(await[corev1.Secret](c, names.CA)) })
	if bytes.Equal(c.certificate(names.IssuerTLS).AuthorityKeyId, leaf.AuthorityKeyId) || c.certificate(tlsSecret).Equal(leaf) {
		t.Error("the old CA is still in use")
	}
}

func TestUnreadableKeysAreLeftAlone(t *testing.T) {
	c := newCluster(t)
	c.start()
	server, issuer := c.defaults()
	for _, ref := range []resolve.Ref{server, issuer, c.declare(v1alpha1.KindOAuthClient, "kept", keptKey)} {
		published, good := c.ready(ref).JWKS, await[corev1.Secret](c, ref.KeySecret()).Data[names.KeyringFile]
		for cause, data := range map[string][]byte{
			"not the expected JSON": good[:len(good)-9],
			"version 3":             bytes.Replace(good, []byte(`"version":1`), []byte(`"version":3`), 1),
			"it has no key":         []byte(`{"version":1}`),
		} {
			secret := await[corev1.Secret](c, ref.KeySecret())
			c.edit(secret, func() { secret.Data[names.KeyringFile] = data })
			if s := c.condition(ref, v1alpha1.ConditionStalled, v1alpha1.ReasonUnreadableSecret, cause); s.JWKS != published {
				t.Errorf("%s, %s: status.jwks changed", ref, cause)
			}
			if await[corev1.Secret](c, secret.Name).ResourceVersion != secret.ResourceVersion {
				t.Errorf("%s, %s: the Secret was written", ref, cause)
			}
			c.edit(secret, func() { secret.Data[names.KeyringFile] = good })
			if c.ready(ref).JWKS != published {
				t.Errorf("%s, %s: the keys did not come back", ref, cause)
			}
		}
	}
}

func TestSomebodyElsesObjectIsNotAdopted(t *testing.T) {
	c := newCluster(t)
	attester, server := c.ref(v1alpha1.KindClientAttester, "default"), c.ref(v1alpha1.KindAuthorizationServer, "default")
	secret := &corev1.Secret{ObjectMeta: c.own(attester.KeySecret()), Data: map[string][]byte{names.KeyringFile: c.newRing()}}
	service := &corev1.Service{ObjectMeta: c.own("lanyard-server-default"), Spec: corev1.ServiceSpec{Ports: []corev1.ServicePort{{Port: 80}}}}
	c.create(secret, service)
	c.start()
	c.declare(attester.Kind, attester.Name, "{}")
	c.declare(server.Kind, server.Name, "{}")
	c.condition(server, v1alpha1.ConditionStalled, v1alpha1.ReasonConflict, "Service "+c.namespace+"/"+service.Name+" is not Lanyard's")
	if s := c.condition(attester, v1alpha1.ConditionStalled, v1alpha1.ReasonConflict, secret.Name); s.JWKS != "" {
		t.Error("somebody else's keys were published")
	}
	if await[corev1.Secret](c, secret.Name).ResourceVersion != secret.ResourceVersion || await[corev1.Service](c, service.Name).ResourceVersion != service.ResourceVersion {
		t.Error("somebody else's object was written")
	}

	// Both ways out that the message names work.
	c.delete(service)
	c.deployment(server)
	c.edit(secret, func() { secret.Labels = map[string]string{"app.kubernetes.io/managed-by": "lanyard-operator"} })
	c.ready(attester)
	c.keeps(attester, secret.Data[names.KeyringFile])
}

func (c *cluster) newRing() []byte {
	ring, _, _, err := keys.Ring{}.Rotate(keys.Policy{Algorithm: jwt.ES256, Period: day, Retain: time.Hour}, c.clock.Now())
	c.must(err)
	data, err := ring.Marshal()
	c.must(err)
	return data
}

// keeps checks that an object publishes exactly this ring.
func (c *cluster) keeps(ref resolve.Ref, want []byte) {
	c.Helper()
	if got, err := c.ring(ref).Marshal(); err != nil || !bytes.Equal(got, want) {
		c.Errorf("the keys of %s were replaced (%v)", ref, err)
	}
}

// Another writer gets in between the operator's read and its write, as a leader that has lost its lease might.
func TestARaceReplacesNoKey(t *testing.T) {
	for _, method := range []string{http.MethodPost, http.MethodPut} {
		t.Run(method, func(t *testing.T) {
			c := newCluster(t)
			attester := c.ref(v1alpha1.KindClientAttester, "default")
			stop := c.start()
			c.certificate(names.IssuerTLS)
			stop()

			secret := &corev1.Secret{ObjectMeta: c.own(attester.KeySecret()), Data: map[string][]byte{names.KeyringFile: c.newRing()}}
			secret.Labels = map[string]string{"app.kubernetes.io/managed-by": "lanyard-operator"}
			if method == http.MethodPut {
				c.create(secret)
				c.clock.Step(day)
			}
			rivals := c.newRing()
			race := sync.OnceValue(func() error {
				if secret.Data[names.KeyringFile] = rivals; method == http.MethodPut {
					return admin.Update(t.Context(), secret)
				}
				return admin.Create(t.Context(), secret)
			})
			c.intercept = func(r *http.Request) error {
				if r.Method == method && strings.Contains(r.URL.Path, "/secrets") {
					return race()
				}
				return nil
			}
			c.start()
			c.ready(c.declare(attester.Kind, attester.Name, "{}"))
			c.keeps(attester, rivals)
			c.events(attester, v1alpha1.ReasonReconciled)
		})
	}
}

func TestKeysOutlastAnObjectThatIsNotInOrder(t *testing.T) {
	c := newCluster(t)
	stop := c.start()
	server, issuer := c.defaults()
	kept := c.declare(v1alpha1.KindOAuthClient, "kept", keptKey)
	published := map[resolve.Ref]string{server: c.ready(server).JWKS, issuer: c.ready(issuer).JWKS, kept: c.ready(kept).JWKS}
	unchanged := func() {
		t.Helper()
		for ref, want := range published {
			if got, err := c.ring(ref).JWKS(); err != nil || got != want {
				t.Errorf("the keys of %s changed (%v)", ref, err)
			}
		}
	}

	c.respec(issuer, "{namespaceSelector: {matchExpressions: [{key: a, operator: Near}]}}")
	c.respec(server, "{issuer: 'https://auth.example.com:port'}")
	c.condition(issuer, v1alpha1.ConditionStalled, v1alpha1.ReasonInvalidSpec, "spec.namespaceSelector")
	c.condition(server, v1alpha1.ConditionStalled, v1alpha1.ReasonInvalidSpec, "spec.issuer")
	c.condition(kept, v1alpha1.ConditionReconciling, v1alpha1.ReasonDependencyMissing, "is not Ready")
	unchanged()

	stop()
	c.start()
	c.respec(issuer, "{}")
	c.respec(server, "{}")
	c.ready(kept)
	unchanged()
}

func TestAClientsKeysEndWithIt(t *testing.T) {
	c := newCluster(t)
	stop := c.start()
	c.defaults()
	refs, old := map[string]resolve.Ref{}, map[string]jwt.Key{}
	for _, name := range []string{"deleted", "changed", "deleted-unseen", "remade-unseen", "stays"} {
		refs[name] = c.declare(v1alpha1.KindOAuthClient, name, keptKey)
		old[name] = c.signingKey(c.ring(refs[name]))
	}
	swept := func(name string) {
		t.Helper()
		c.gone(refs[name].KeySecret(), &corev1.Secret{}, &rbacv1.Role{}, &rbacv1.RoleBinding{})
	}
	c.undeclare(refs["deleted"])
	swept("deleted")
	c.respec(refs["changed"], workload)
	swept("changed")
	if c.ready(refs["changed"]).JWKS != "" {
		t.Error("a client without keys publishes some")
	}

	stop()
	c.undeclare(refs["deleted-unseen"])
	c.undeclare(refs["remade-unseen"])
	c.declare(v1alpha1.KindOAuthClient, "remade-unseen", keptKey)
	c.start()
	swept("deleted-unseen")
	if c.ring(refs["remade-unseen"]).Public().Has(old["remade-unseen"].ID) {
		t.Error("a new client has the keys of an old one")
	}
	if !c.ring(refs["stays"]).Public().Has(old["stays"].ID) {
		t.Error("the sweep took a living client's keys")
	}
}

func TestKeysBelongToTheirClusterScopedObject(t *testing.T) {
	c := newCluster(t)
	c.start()
	issuer := c.declare(v1alpha1.KindInstanceIssuer, "default", "{}")
	old := c.signingKey(c.ring(issuer))
	c.events(issuer, "KeysCreated", v1alpha1.ReasonReconciled)

	// The garbage collector has not come by yet.
	c.undeclare(issuer)
	object := c.resource(issuer, "{}")
	c.create(object)
	if c.ring(issuer).Public().Has(old.ID) {
		t.Error("a new issuer has the keys of an old one")
	}
	name := issuer.KeySecret()
	for _, made := range []metav1.Object{await[corev1.Secret](c, name), await[rbacv1.Role](c, name), await[rbacv1.RoleBinding](c, name)} {
		if !metav1.IsControlledBy(made, object) {
			t.Errorf("%T has the owners %v", made, made.GetOwnerReferences())
		}
	}
	c.delete(await[corev1.Secret](c, name))
	c.events(issuer, "KeysCreated", v1alpha1.ReasonReconciled, "KeysReplaced")
}

// The watch on clients hangs, so the operator's cache has the key Secret of a client that it does not know.
func TestALaggingCacheCostsNoKeys(t *testing.T) {
	c := newCluster(t)
	asked := make(chan struct{}, 2)
	c.intercept = func(r *http.Request) error {
		if path.Base(r.URL.Path) == "unseen" {
			select {
			case asked <- struct{}{}:
			default:
			}
		}
		return nil
	}
	c.start()
	c.frozen.Store(new("oauthclients"))
	unseen := c.declare(v1alpha1.KindOAuthClient, "unseen", keptKey)
	secret := &corev1.Secret{ObjectMeta: c.own(unseen.KeySecret()), Data: map[string][]byte{names.KeyringFile: c.newRing()}}
	secret.Labels = map[string]string{"app.kubernetes.io/managed-by": "lanyard-operator"}
	secret.Annotations = map[string]string{"lanyard.dev/owner": "OAuthClient/" + c.tenant + "/unseen"}
	c.create(secret)
	c.eventually(func() error {
		if len(asked) < cap(asked) {
			return errors.New("the operator has not been through the client twice")
		}
		return nil
	})
	await[corev1.Secret](c, secret.Name)
}
