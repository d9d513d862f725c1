package agent_test

import (
	"crypto/x509"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/certbound"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// shop is the agent with the real issuer and server.
type shop struct {
	*devtest.Env
	documents []string
	config    dev.Config
	provider  *jwttest.Key
}

func newShop(t *testing.T) *shop {
	t.Parallel()
	s := &shop{provider: jwttest.NewKey(t, jwt.ES256), config: dev.Config{Dir: porttest.Agent.Pin(t, shortDir(t))}}
	s.documents = []string{fmt.Sprintf(`
apiVersion: lanyard.dev/v1alpha1
kind: AuthorizationServer
metadata: {name: default}
spec:
  accessTokenLifetime: 10s
  trustedIssuers:
    - name: corp
      issuer: https://login.example
      keys: {jwks: %q}
      subjectProfile: user
      audiences: [{value: app, clients: [{namespace: shop, name: checkout}]}]
---
apiVersion: lanyard.dev/v1alpha1
kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec:
  resource: http://orders.shop.svc
  scopes: [orders.read, orders.write]
  access:
    - clients: [{name: checkout}, {name: worker}]
      scopes: [orders.read]
      as: [Self, Delegate]
      renewableFor: 1h`, jwttest.JSON(t, s.provider.Set()))}
	for name, spec := range map[string]string{
		"checkout": "workload: {serviceAccounts: [checkout]}",
		"worker":   "workload: {serviceAccounts: [worker], ownKeys: true}, authMethod: private_key_jwt",
	} {
		s.documents = append(s.documents, fmt.Sprintf(`
apiVersion: lanyard.dev/v1alpha1
kind: OAuthClient
metadata: {name: %[1]s, namespace: shop}
spec: {%[2]s, grantTypes: [client_credentials, token_exchange, refresh_token]}
---
apiVersion: v1
kind: Pod
metadata: {name: %[1]s, namespace: shop}
spec:
  serviceAccountName: %[1]s
  containers: [{name: app, image: app}]
  volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]`, name, spec))
	}
	s.Env = devtest.StartWith(t, s.config, s.documents...)
	return s
}

func (s *shop) idToken(expiry time.Time) string {
	return s.provider.Sign(jwttest.Object{"typ": "JWT"}, jwttest.Object{
		"iss": "https://login.example", "sub": "ada", "aud": "app", "nonce": "n", "iat": time.Now().Unix(), "exp": expiry.Unix(),
	})
}

func claimsOf(t *testing.T, raw string) (claims accesstoken.Claims) {
	t.Helper()
	check(t, jwttest.Parse(t, raw).Claims(&claims))
	return claims
}

func TestTokenNamesThePodAndItsKey(t *testing.T) {
	s := newShop(t)
	for _, name := range []string{"shop/checkout", "shop/worker"} {
		pod := s.Pod(name)
		headers := must(pod.Headers(t.Context(), workload.HeadersRequest{Method: "GET", URL: orders + ".cluster.local/7"}))(t)
		token := strings.TrimPrefix(headers.Authorization, "DPoP ")
		proof := must(dpop.Verify([]string{headers.DPoP}, dpop.Expected{Method: "GET", URLs: []string{orders + ".cluster.local/7"}, AccessToken: token, Now: time.Now()}))(t)
		claims := claimsOf(t, token)
		if claims.Subject != must(pod.Identity(t.Context()))(t).Subject || claims.Key.KeyThumbprint != proof.Thumbprint() || !claims.Audience.HasAny(orders) {
			t.Errorf("%s got %+v", name, claims)
		}
		_, err := pod.Token(t.Context(), workload.TokenRequest{Resource: []string{orders}, Scope: "orders.write"})
		wantRefusal(t, err, 400, oauth.InvalidScope, "orders.write")
	}
}

func TestHandedOffWorkOutlivesTheUsersTokenAndARestart(t *testing.T) {
	s := newShop(t)
	var request workload.TokenRequest
	var token *workload.Token
	var userExpiry time.Time
	eventually(t, "the work is handed off before the user's token expires", func() bool {
		userExpiry = time.Now().Add(8 * time.Second)
		handOff, err := s.Pod("shop/checkout").Token(t.Context(), workload.TokenRequest{
			Resource: []string{orders}, SubjectToken: s.idToken(userExpiry), MayAct: "shop/worker",
		})
		if err == nil {
			request.SubjectToken = handOff.AccessToken
			token, err = s.Pod("shop/worker").Token(t.Context(), request)
		}
		if time.Until(userExpiry) > 2*time.Second {
			check(t, err)
		}
		return err == nil
	})
	first := claimsOf(t, token.AccessToken)
	if first.Subject != "corp:ada" || len(first.Actors.Actors()) != 2 {
		t.Fatalf("got %+v", first)
	}
	stillWorks := func(worker *workload.Client) {
		t.Helper()
		asked := time.Now()
		got := claimsOf(t, must(worker.Token(t.Context(), request))(t).AccessToken)
		if got.Subject != first.Subject || got.Key != first.Key || !got.Expiry.Time().After(asked.Add(-time.Second)) {
			t.Fatalf("got %+v", got)
		}
	}
	worker := s.Pod("shop/worker")
	eventually(t, "the first token has expired", func() bool {
		stillWorks(worker)
		return time.Now().After(first.Expiry.Time().Add(2 * time.Second))
	})
	check(t, s.Close())
	s.Env = devtest.StartWith(t, s.config, s.documents...)
	stillWorks(s.Pod("shop/worker"))
}

func TestLiftingARevocationRevivesNoToken(t *testing.T) {
	s := newShop(t)
	pod := s.Pod("shop/checkout")
	old := claimsOf(t, must(pod.Token(t.Context(), own))(t).AccessToken)
	s.Replace(append(s.documents, fmt.Sprintf(`
apiVersion: lanyard.dev/v1alpha1
kind: InstanceRevocation
metadata: {name: checkout, namespace: shop}
spec: {subject: %q}`, old.Subject))...)
	wantRefusal(t, refusedProof(t, pod), 403, oauth.AccessDenied, "InstanceRevocation")
	check(t, tryProof(t, s.Pod("shop/worker")))

	s.Replace(s.documents...)
	eventually(t, "the agent signs again", func() bool { return tryProof(t, pod) == nil })
	if claimsOf(t, must(pod.Token(t.Context(), own))(t).AccessToken).Key == old.Key {
		t.Error("the pod has its old key back")
	}
}

func TestOwnKeys(t *testing.T) {
	s := newShop(t)
	ca := jwttest.NewCA(t)
	certificate := ca.Issue(x509.Certificate{})
	ask := func(pod, pem string) (*workload.Assertion, error) {
		return s.Pod(pod).Assertion(t.Context(), workload.AssertionRequest{Certificate: pem, OwnProof: func() (string, error) {
			return dpop.Sign(certificate.Key.Signer, dpop.Request{Method: "POST", URL: workload.AssertionProofURL}, time.Now())
		}})
	}
	for pem, want := range map[string]oauth.Confirmation{
		"":                {KeyThumbprint: certificate.Key.Thumbprint()},
		certificate.PEM(): {CertificateThumbprint: certbound.Thumbprint(certificate.Certificate)},
	} {
		if got := claimsOf(t, must(ask("shop/worker", pem))(t).Assertion).Key; got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	_, err := ask("shop/worker", ca.PEM())
	wantRefusal(t, err, 400, oauth.InvalidRequest, "for the key of the DPoP proof")
	_, err = ask("shop/checkout", "")
	wantRefusal(t, err, 403, oauth.AccessDenied, "workload.ownKeys")
	wantRefusal(t, send(t, s.Report().Sockets["shop/worker"], "POST", workload.PathAssertion, "", "DPoP", "a.b.c").err(), 400, oauth.InvalidDPoPProof, "DPoP proof")
}

func TestExamplesInTheManual(t *testing.T) {
	s := newShop(t)
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(must(os.ReadFile("../../docs/reference/socket.md"))(t)), -1)
	wants := []string{`"name":"checkout"`, `{"Authorization":"DPoP ey`, `"scope":"orders.read"`, `"refresh_token":"lyr_`}
	if len(blocks) != len(wants) {
		t.Fatalf("the page has %d examples, and the test knows %d", len(blocks), len(wants))
	}
	for i, block := range blocks {
		example := strings.ReplaceAll(block[1], "https://orders.shop.svc", orders)
		command := exec.CommandContext(t.Context(), "sh", "-ec", "{\n"+blocks[0][1]+"} >/dev/null\n"+example)
		command.Env = []string{
			"PATH=" + os.Getenv("PATH"), "LANYARD_SOCKET=" + s.Report().Sockets["shop/checkout"], "USER_TOKEN=" + s.idToken(time.Now().Add(time.Hour)),
		}
		if out, err := command.CombinedOutput(); err != nil || !strings.Contains(string(out), wants[i]) {
			t.Errorf("%s\ngave %v and not %s:\n%s", block[1], err, wants[i], out)
		}
	}
}
