//go:build e2e

package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"
)

// newShopWith is newShop with another spec for checkout.
func newShopWith(t *testing.T, spec string) namespace {
	t.Helper()
	ns := newNamespace(t)
	ns.apply(t, "{apiVersion: lanyard.dev/v1alpha1, kind: OAuthClient, metadata: {name: checkout}, spec: {"+spec+"}}", oauthClient("orders"), ordersResource)
	return ns
}

const ownKeys = "workload: {serviceAccounts: [checkout], ownKeys: true}"

func TestSidecarFromTheManual(t *testing.T) {
	t.Parallel()
	example, err := os.ReadFile("../../examples/sidecar-node-agent.yaml")
	if err != nil {
		t.Fatal(err)
	}
	image := agentOn(t, otherNode(t, "")).Spec.Containers[0].Image
	var sidecar corev1.PodSpec
	if err := yaml.UnmarshalStrict([]byte(strings.Replace(string(example), "IMAGE", image, 1)), &sidecar); err != nil {
		t.Fatal(err)
	}

	ns := newShopWith(t, ownKeys)
	ca := namespace(system).kubectl(t, "get", "configmap", "lanyard-ca", "--output", `jsonpath={.data.ca\.crt}`)
	ns.kubectl(t, "create", "configmap", "lanyard-ca", "--from-literal", "ca.crt="+ca)
	p := ns.run(t, "checkout", "checkout", func(spec *corev1.PodSpec) {
		spec.InitContainers, spec.Volumes = sidecar.InitContainers, sidecar.Volumes
	})
	p.checkToken(t, p.firstAnswer(t, "main"), ns.orders())
}

func TestPrivateKeyJWTWithAKeyThatLanyardKeeps(t *testing.T) {
	t.Parallel()
	ns := newShopWith(t, "authMethod: private_key_jwt, workload: {serviceAccounts: [checkout]}")
	p := ns.run(t, "checkout", "checkout")
	token := p.checkToken(t, p.firstAnswer(t, "main"), ns.orders())

	document := result[struct {
		Method  string `json:"token_endpoint_auth_method"`
		JWKSURI string `json:"jwks_uri"`
	}](t, p.call(t, get(ns.clientID("checkout"))))
	keys := result[jose.JSONWebKeySet](t, p.call(t, get(document.JWKSURI))).Keys
	if document.Method != "private_key_jwt" || len(keys) == 0 {
		t.Fatalf("the document is %+v, with %d keys", document, len(keys))
	}
	for _, key := range keys {
		if !key.IsPublic() || thumbprint(t, &key) == token.Confirmation.JKT {
			t.Errorf("the client's key %s is private, or the pod's", key.KeyID)
		}
	}
	if secrets := ns.kubectl(t, "get", "secrets", "--output", "name"); secrets != "" {
		t.Errorf("the tenant can read %s", secrets)
	}

	// All that the pod can get from its socket does not make it the client.
	endpoint := serverURL + "/token"
	assertion := result[struct{ Assertion string }](t, p.call(t, postForm(socket+"/v1/assertion", nil))).Assertion
	proof := result[struct{ Proof string }](t, p.call(t, postForm(socket+"/v1/proof", url.Values{"method": {"POST"}, "url": {endpoint}}))).Proof
	p.call(t, postForm(endpoint, ns.ownGrant(assertion)).with("DPoP", proof)).must(t, refused("invalid_client"))
}

// ownGrant is checkout's request to the server itself.
func (ns namespace) ownGrant(assertion string) url.Values {
	return url.Values{
		"grant_type": {"client_credentials"}, "client_id": {ns.clientID("checkout")}, "resource": {ns.orders()}, "client_instance_assertion": {assertion},
	}
}

func TestCertificateBoundTokenFromTheServicesMTLSPort(t *testing.T) {
	t.Parallel()
	ns := newShopWith(t, ownKeys)
	p := ns.run(t, "checkout", "checkout", idle)
	endpoint := result[struct {
		Aliases map[string]string `json:"mtls_endpoint_aliases"`
	}](t, p.call(t, get(serverURL+"/.well-known/oauth-authorization-server"))).Aliases["token_endpoint"]

	// bind has a new certificate bound to an assertion. It returns that, what the probe presents, and the thumbprint.
	bind := func() (assertion, pair, hash string) {
		key, template := newKey(t), &x509.Certificate{NotBefore: time.Now().Add(-time.Minute), NotAfter: time.Now().Add(time.Hour)}
		der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		if err != nil {
			t.Fatal(err)
		}
		private, err := x509.MarshalPKCS8PrivateKey(key)
		if err != nil {
			t.Fatal(err)
		}
		certificate, sum := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), sha256.Sum256(der)
		proof := sign(t, key, (&jose.SignerOptions{EmbedJWK: true}).WithType("dpop+jwt"),
			map[string]any{"jti": rand.Text(), "iat": time.Now().Unix(), "htm": "POST", "htu": socket + "/v1/assertion"})
		answer := p.call(t, postForm(socket+"/v1/assertion", url.Values{"certificate": {string(certificate)}}).with("DPoP", proof))
		both := slices.Concat(certificate, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
		return result[struct{ Assertion string }](t, answer).Assertion, base64.StdEncoding.EncodeToString(both), base64.RawURLEncoding.EncodeToString(sum[:])
	}
	_, otherPair, _ := bind()
	assertion, pair, hash := bind()
	ask := postForm(endpoint, ns.ownGrant(assertion))
	p.call(t, ask).must(t, refused("invalid_client", "certificate"))
	p.call(t, ask.with("Probe-Certificate", otherPair)).must(t, refused("invalid_client", "certificate"))

	token := result[tokenResponse](t, p.call(t, ask.with("Probe-Certificate", pair)))
	if got := payload[link](t, token.AccessToken); token.Type != "Bearer" || got.Sub != p.subject() || got.Cnf["x5t#S256"] != hash {
		t.Errorf("got a %s token with %+v, want it bound to %s", token.Type, got, hash)
	}
}
