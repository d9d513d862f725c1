//go:build e2e

package e2e

import (
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const certManager = `
{apiVersion: v1, kind: Namespace, metadata: {name: cert-manager}}
---
{apiVersion: v1, kind: ServiceAccount, metadata: {namespace: cert-manager, name: controllers}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: e2e-cert-manager}
rules:
  - {apiGroups: [cert-manager.io, acme.cert-manager.io], resources: ["*"], verbs: ["*"]}
  - {apiGroups: [""], resources: [secrets, events], verbs: ["*"]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: e2e-cert-manager}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: e2e-cert-manager}
subjects: [{kind: ServiceAccount, namespace: cert-manager, name: controllers}]
---
apiVersion: v1
kind: Pod
metadata: {namespace: cert-manager, name: controllers}
spec:
  serviceAccountName: controllers
  containers: [{name: controllers, image: "$IMAGE", imagePullPolicy: Never}]
---
{apiVersion: cert-manager.io/v1, kind: ClusterIssuer, metadata: {name: self}, spec: {selfSigned: {}}}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {namespace: cert-manager, name: root}
spec: {isCA: true, commonName: Root, secretName: root, privateKey: {algorithm: ECDSA}, issuerRef: {kind: ClusterIssuer, name: self}}
---
{apiVersion: cert-manager.io/v1, kind: ClusterIssuer, metadata: {name: root}, spec: {ca: {secretName: root}}}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata: {namespace: cert-manager, name: corp-ca}
spec: {isCA: true, commonName: Corp, secretName: corp-ca, privateKey: {algorithm: ECDSA}, issuerRef: {kind: ClusterIssuer, name: root}}
---
{apiVersion: cert-manager.io/v1, kind: ClusterIssuer, metadata: {name: corp-ca}, spec: {ca: {secretName: corp-ca}}}`

// The server "public" is known by a name that is not its Service's; a second Service stands in for an ingress. The
// server "private" is known by its Service. Short lifetimes keep the agent asking the issuer and the servers.
const certified = `
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: public}
spec:
  issuer: https://auth.lanyard-system.svc
  accessTokenLifetime: 10s
  tls: {issuerRef: {kind: ClusterIssuer, name: corp-ca}}
---
apiVersion: v1
kind: Service
metadata: {namespace: lanyard-system, name: auth}
spec: {selector: {lanyard.dev/server: public}, ports: [{port: 443, targetPort: https}]}
---
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: private}
spec:
  accessTokenLifetime: 10s
  tls: {issuerRef: {kind: ClusterIssuer, name: corp-ca}}
---
apiVersion: lanyard.dev/v1alpha1
kind: ClientAttester
metadata: {name: certified}
spec:
  attestationLifetime: 20s
  certificate: {issuerRef: {kind: ClusterIssuer, name: corp-ca}}`

const certifiedShop = `
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: checkout}
spec:
  authorizationServer: $SERVER
  workload: {serviceAccounts: [checkout]}
  authMethod: attest_jwt_client_auth
  attesters: [{name: certified}]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders}
spec:
  authorizationServer: $SERVER
  resource: http://orders.$NS.svc
  scopes: [orders.read]
  access: [{clients: [{name: checkout}], scopes: [orders.read]}]`

func applyUntilTheEnd(t *testing.T, objects string) {
	t.Helper()
	t.Cleanup(func() { kubectl(t, objects, "delete", "--filename", "-", "--ignore-not-found", "--wait=false") })
	kubectl(t, objects, "apply", "--filename", "-")
}

// installCertManager runs ../certmanager, and returns the root of the issuer corp-ca as PEM in base64.
func installCertManager(t *testing.T) string {
	t.Helper()
	crds := os.Getenv("E2E_CERT_MANAGER_CRDS")
	kubectl(t, "", "apply", "--server-side", "--filename", crds)
	// kubectl does not wait, but fails, for a CRD that has no conditions yet.
	eventually(t, "the CRDs of cert-manager are established", func() error {
		_, err := tryKubectl("", "wait", "--for", "condition=Established", "--filename", crds)
		return err
	})
	applyUntilTheEnd(t, strings.ReplaceAll(certManager, "$IMAGE", os.Getenv("E2E_CERT_MANAGER_IMAGE")))
	namespace("cert-manager").waitReady(t, "clusterissuer/corp-ca")
	return namespace("cert-manager").kubectl(t, "get", "secret", "root", "--output", `jsonpath={.data.tls\.crt}`)
}

// renew does what "cmctl renew" does.
func renew(t *testing.T, certificate string) {
	t.Helper()
	namespace(system).kubectl(t, "patch", "certificate", certificate, "--subresource", "status", "--type", "json", "--patch",
		`[{"op": "add", "path": "/status/conditions/-", "value": {"type": "Issuing", "status": "True", "reason": "ManuallyTriggered"}}]`)
}

// attestationVerifier trusts the attester both by its chain and by a key set that it fetches only once a minute.
type attestationVerifier struct {
	roots   *x509.CertPool
	keys    jose.JSONWebKeySet
	fetched time.Time
	// current holds the attestations that it has seen, until they expire.
	current map[string]time.Time
}

const certifiedAttester = identityURL + "/attesters/certified"

// attest gets and verifies an attestation, verifies the earlier ones again, and returns the ID of its key.
func (v *attestationVerifier) attest(t *testing.T, p pod) string {
	t.Helper()
	raw := result[struct{ Attestation string }](t, p.call(t, postJSON(socket+"/v1/attestation", "{}"))).Attestation
	token, err := jwt.ParseSigned(raw, algorithms)
	if err != nil {
		t.Fatal(err)
	}
	chains, err := token.Headers[0].Certificates(x509.VerifyOptions{Roots: v.roots})
	if err != nil {
		t.Fatalf("x5c: %v", err)
	}
	var c jwt.Claims
	if leaf := chains[0][0]; token.Claims(leaf.PublicKey, &c) != nil || fmt.Sprint(leaf.URIs) != "["+certifiedAttester+"]" {
		t.Fatalf("the certificate, for %v, is not the signer's", leaf.URIs)
	}
	v.current[raw] = c.Expiry.Time()

	if time.Since(v.fetched) > time.Minute {
		v.fetched = time.Now()
		v.keys = result[jose.JSONWebKeySet](t, p.call(t, get(certifiedAttester+"/jwks.json")))
	}
	for earlier, expiry := range v.current {
		if time.Now().After(expiry) {
			delete(v.current, earlier)
		} else if parsed, err := jwt.ParseSigned(earlier, algorithms); err != nil || parsed.Claims(v.keys, &c) != nil {
			t.Fatalf("the cached key set does not verify an attestation that lasts until %s", expiry)
		}
	}
	return token.Headers[0].KeyID
}

func TestCertManagerIssuesAndRenews(t *testing.T) {
	t.Parallel()
	applyUntilTheEnd(t, certified)
	public, private := newNamespace(t), newNamespace(t)
	public.apply(t, strings.ReplaceAll(certifiedShop, "$SERVER", "public"))
	private.apply(t, strings.ReplaceAll(certifiedShop, "$SERVER", "private"))
	eventually(t, "the attester says that it waits for cert-manager", func() error {
		message := kubectl(t, "", "get", "clientattester", "certified", "--output", `jsonpath={.status.conditions[?(@.type=="Ready")].message}`)
		if !strings.Contains(message, "cert-manager") {
			return errors.New(message)
		}
		return nil
	})
	root := installCertManager(t)
	public.waitReady(t, "clientattester/certified", "authorizationserver/public", "oauthclient/checkout")
	private.waitReady(t, "oauthclient/checkout")
	outside, inside := public.run(t, "checkout", "checkout"), private.run(t, "checkout", "checkout")

	verifier := &attestationVerifier{roots: x509.NewCertPool(), current: map[string]time.Time{}}
	if pem, err := base64.StdEncoding.DecodeString(root); err != nil || !verifier.roots.AppendCertsFromPEM(pem) {
		t.Fatalf("the root cannot be read: %v", err)
	}
	const metadata = "/.well-known/oauth-authorization-server"
	byPublicName := get("https://auth."+system+".svc"+metadata).with("Probe-Trust", root)
	byService := get("https://lanyard-server-private." + system + ".svc" + metadata)
	outside.callUntil(t, byPublicName, succeeded)
	outside.callUntil(t, tokenRequest(public.orders()), succeeded)
	serving := func() string {
		return namespace(system).kubectl(t, "get", "pods", "--selector", "lanyard.dev/server=public",
			"--output", "jsonpath={.items[*].metadata.uid} {.items[*].status.containerStatuses[*].restartCount}")
	}
	before := serving()

	// From here on, every request must succeed the first time.
	var attesterKeys, serverCertificates []string
	rounds := 0
	round := func() {
		rounds++
		attesterKeys = slices.Compact(append(attesterKeys, verifier.attest(t, outside)))
		outside.call(t, tokenRequest(public.orders())).must(t, succeeded)
		answer := outside.call(t, byPublicName)
		answer.must(t, succeeded)
		serverCertificates = slices.Compact(append(serverCertificates, answer.header.Get("Probe-Server")))
	}
	round()
	renew(t, "lanyard-cert-clientattester-certified")
	renew(t, "lanyard-cert-authorizationserver-public")
	roundsUntil := func(what string, done func() bool) {
		t.Helper()
		for deadline := time.Now().Add(2 * patience); !done(); time.Sleep(300 * time.Millisecond) {
			if round(); time.Now().After(deadline) {
				t.Fatalf("gave up waiting until %s", what)
			}
		}
	}
	roundsUntil("the server shows its new certificate", func() bool { return len(serverCertificates) > 1 })
	roundsUntil("the attester signs with its new key", func() bool { return len(attesterKeys) > 1 })
	switched := time.Now()
	roundsUntil("the old key's attestations and tokens have expired", func() bool { return time.Since(switched) > 20*time.Second })
	t.Logf("%d rounds of an attestation, a token and a TLS handshake", rounds)
	if after := serving(); after != before {
		t.Errorf("the server's pods and restarts went from %s to %s", before, after)
	}

	// By now the agents know the CA, and the Service's own names get its certificate.
	private.waitReady(t, "authorizationserver/private")
	inside.callUntil(t, byService.with("Probe-Trust", root), succeeded)
	inside.call(t, byService).must(t, succeeded)
	inside.call(t, tokenRequest(private.orders(), "orders.read")).must(t, succeeded)

	t.Run("it takes over the workload CA under load", supplyWorkloadCA)
}

// supplyWorkloadCA leaves the previous CA in the bundle, since the pods of other tests have certificates from it.
func supplyWorkloadCA(t *testing.T) {
	load := declareMutualLoad(t)
	load.begin(t)
	next := load.replaceCA(t, func() {
		helm(t, "", "upgrade", "lanyard", chart, "--reset-then-reuse-values", "--set-json", `issuer.workloadCA.issuerRef={"kind": "ClusterIssuer", "name": "corp-ca"}`)
		t.Cleanup(func() { helm(t, "", "rollback", "lanyard") })
	})
	load.end(t)
	if next.Issuer.CommonName != "Corp" {
		t.Errorf("the workload CA is from %s", next.Issuer)
	}
}
