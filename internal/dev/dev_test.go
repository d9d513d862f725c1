package dev_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

const (
	group  = "apiVersion: lanyard.dev/v1alpha1\n"
	client = group + "kind: OAuthClient\nmetadata: {name: web, namespace: shop}\nspec:\n  workload: {serviceAccounts: [web]}\n"
	orders = group + `kind: ProtectedResource
metadata: {name: orders, namespace: shop}
spec:
  resource: http://orders.shop.svc
  scopes: [read]
  access: [{clients: [{name: web}], scopes: [read]}]
`
	pod        = "apiVersion: v1\nkind: Pod\nmetadata: {name: web, namespace: shop}\nspec: {serviceAccountName: web}"
	revocation = group + "kind: InstanceRevocation\nmetadata: {name: r, namespace: shop}\nspec: {podName: web}"
)

var forOrders = workload.TokenRequest{Resource: []string{"http://orders.shop.svc"}}

func deployment(name string, replicas int, image string) string {
	return fmt.Sprintf("apiVersion: apps/v1\nkind: Deployment\nmetadata: {name: %s, namespace: shop}\n"+
		"spec: {replicas: %d, template: {spec: {serviceAccountName: web, containers: [{name: a, image: %s}]}}}", name, replicas, image)
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func send(t *testing.T, env *devtest.Env, method, url, body string, header http.Header) (int, string) {
	t.Helper()
	request := must(http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body)))(t)
	request.Header.Set("Content-Type", "application/json")
	maps.Copy(request.Header, header)
	response, err := env.HTTP().Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body))(t))
}

// verify checks a token with the keys that the server publishes.
func verify(t *testing.T, env *devtest.Env, server, token string) *accesstoken.Claims {
	t.Helper()
	issuer := env.Report().Servers[server]
	_, jwks := send(t, env, http.MethodGet, issuer+"/jwks.json", "", nil)
	return must(accesstoken.Verify(must(jwt.Parse(token))(t), must(jwt.ParseKeySet([]byte(jwks)))(t), issuer, time.Now()))(t)
}

func tokenOf(t *testing.T, env *devtest.Env, pod string) string {
	t.Helper()
	return must(env.Pod(pod).Token(t.Context(), forOrders))(t).AccessToken
}

func claimsOf(t *testing.T, env *devtest.Env, pod string) *accesstoken.Claims {
	t.Helper()
	return verify(t, env, "default", tokenOf(t, env, pod))
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want one with %q", err, want)
	}
}

func TestEachPodGetsItsOwnToken(t *testing.T) {
	t.Parallel()
	env := devtest.Start(t, client, orders, pod, deployment("app", 2, "v1"), deployment("idle", 0, "v1"))
	report := env.Report()
	pods := slices.Sorted(maps.Keys(report.Sockets))
	if want := []string{"shop/app-0", "shop/app-1", "shop/web"}; !slices.Equal(pods, want) {
		t.Fatalf("sockets for %v, want %v", pods, want)
	}
	keys := map[string]bool{}
	for _, name := range pods {
		claims := claimsOf(t, env, name)
		keys[claims.Key.KeyThumbprint] = true
		prefix := "spiffe://cluster.local/ns/shop/sa/web/pod/" + strings.TrimPrefix(name, "shop/") + "/"
		if !strings.HasPrefix(claims.Subject, prefix) || claims.ClientID != report.Clients["shop/web"] {
			t.Errorf("%s got %+v", name, claims)
		}
	}
	if len(keys) != len(pods) {
		t.Errorf("%d keys for %d pods", len(keys), len(pods))
	}
	if status, body := send(t, env, http.MethodGet, report.Clients["shop/web"], "", nil); status != http.StatusOK {
		t.Errorf("the client's document: %d %s", status, body)
	}
}

func TestAClientWithAFixedIDCanBeRegisteredFromDevJSON(t *testing.T) {
	t.Parallel()
	const partner = group + `kind: AuthorizationServer
metadata: {name: partner}
spec: {issuer: 'https://as.partner.invalid', external: {clientIDTemplate: '{namespace}.{name}'}}`
	config := dev.Config{Dir: t.TempDir()}
	env := devtest.StartWith(t, config, partner, client+"  authorizationServer: partner\n")
	info := must(dev.ReadInfo(config.Dir))(t)
	document := info.ClientDocuments["shop/web"]
	if document.ClientID != "shop.web" || document.AuthMethod != "private_key_jwt" {
		t.Fatalf("the document is %+v", document)
	}
	_, published := send(t, env, http.MethodGet, document.JWKSURI, "", nil)
	written := must(jwt.ParseKeySet(info.ClientJWKS["shop/web"]))(t)
	if len(written) == 0 || !reflect.DeepEqual(written, must(jwt.ParseKeySet([]byte(published)))(t)) {
		t.Errorf("dev.json has the keys %s, and jwks_uri has %s", info.ClientJWKS["shop/web"], published)
	}
}

func TestRestartKeepsIdentities(t *testing.T) {
	t.Parallel()
	config := dev.Config{Dir: porttest.Dev.DevDir(t)}
	documents := []string{client + "  authMethod: private_key_jwt\n", orders, pod}
	first := devtest.StartWith(t, config, append(documents, deployment("gone", 1, "v1"))...)
	token, before, info := tokenOf(t, first, "shop/web"), claimsOf(t, first, "shop/web"), first.Report().Info
	ca := must(os.ReadFile(info.CA))(t)

	_, err := dev.Start(config, nil)
	wantError(t, err, "another lanyard dev is using "+config.Dir)
	if written, want := must(json.Marshal(must(dev.ReadInfo(config.Dir))(t)))(t), must(json.Marshal(info))(t); !bytes.Equal(written, want) {
		t.Errorf("dev.json holds %s, want %s", written, want)
	}
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{filepath.Join(config.Dir, "dev.json"), info.Sockets["shop/web"]} {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s outlasts Close: %v", path, err)
		}
	}

	second := devtest.StartWith(t, config, documents...)
	after := claimsOf(t, second, "shop/web")
	if after.Subject != before.Subject || after.Key != before.Key || after.ClientID != before.ClientID {
		t.Errorf("the pod was %+v and is %+v", before, after)
	}
	verify(t, second, "default", token)
	if second.Report().Sockets["shop/web"] != info.Sockets["shop/web"] || !bytes.Equal(must(os.ReadFile(info.CA))(t), ca) {
		t.Error("the socket or the CA changed")
	}
	devtest.Eventually(t, func() error {
		if kept := must(filepath.Glob(filepath.Join(config.Dir, "private/agent/pod-*.json")))(t); len(kept) != 1 {
			return fmt.Errorf("the agent keeps keys for %d pods, want 1", len(kept))
		}
		return nil
	})
}

func TestEdits(t *testing.T) {
	t.Parallel()
	env := devtest.Start(t, client, orders, pod, deployment("app", 2, "v1"))
	web, app, sockets := claimsOf(t, env, "shop/web"), claimsOf(t, env, "shop/app-0"), env.Report().Sockets

	env.Replace(client, orders, pod, deployment("app", 1, "v1"))
	if _, err := os.Lstat(sockets["shop/app-1"]); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket of a removed replica: %v", err)
	}
	if now := claimsOf(t, env, "shop/app-0"); now.Subject != app.Subject || now.Key != app.Key {
		t.Error("scaling down replaced the other replica")
	}

	env.Replace(client, orders, deployment("app", 1, "v2"))
	env.Replace(client, orders, deployment("app", 1, "v2"), pod)
	for name, old := range map[string]*accesstoken.Claims{"shop/app-0": app, "shop/web": web} {
		if now := claimsOf(t, env, name); now.Subject == old.Subject || now.Key == old.Key {
			t.Errorf("%s was replaced, and kept its subject or key", name)
		}
	}

	for want, documents := range map[string][]string{
		"InstanceRevocation": {client, orders, pod, revocation},
		"OAuthClient":        {orders, pod},
	} {
		env.Replace(documents...)
		socket := env.Pod("shop/web")
		devtest.Eventually(t, func() error {
			if _, err := socket.Token(t.Context(), forOrders); err == nil || !strings.Contains(err.Error(), want) {
				return errors.Join(fmt.Errorf("want a refusal that names %s", want), err)
			}
			return nil
		})
		env.Replace(client, orders, pod)
		devtest.Eventually(t, func() error { _, err := socket.Token(t.Context(), forOrders); return err })
	}
}

func TestRefusedEditChangesNothing(t *testing.T) {
	t.Parallel()
	env := devtest.Start(t, client, orders, pod)
	before, subject := env.Report(), claimsOf(t, env, "shop/web").Subject
	for want, document := range map[string]string{
		"more than the limit of 1000 pods":            deployment("app", 2_000_000_000, "v1"),
		"pod name app-0 is taken by Deployment":       deployment("app", 1, "v1") + "\n---\n" + strings.Replace(pod, "name: web", "name: app-0", 1),
		"set replacesTrustDomain to the old value":    group + "kind: InstanceIssuer\nmetadata: {name: default}\nspec: {trustDomain: example.org}",
		"external cannot be added or removed: create": group + "kind: AuthorizationServer\nmetadata: {name: default}\nspec: {issuer: 'https://a.example', external: {}}",
	} {
		wantError(t, env.Apply(devtest.Parse(t, document)), want)
	}
	if !reflect.DeepEqual(env.Report(), before) || claimsOf(t, env, "shop/web").Subject != subject {
		t.Error("a refused edit took effect")
	}
}

func TestSecondServerComesAndGoes(t *testing.T) {
	t.Parallel()
	config := dev.Config{Dir: t.TempDir()}
	env := devtest.StartWith(t, config)
	const other = "  authorizationServer: other\n"
	env.Replace(group+"kind: AuthorizationServer\nmetadata: {name: other}\nspec: {issuer: 'https://auth.example'}", client+other, orders+other, pod)
	issuer := verify(t, env, "other", tokenOf(t, env, "shop/web")).Issuer
	if notes := strings.Join(env.Report().Notes, "\n"); !strings.Contains(notes, "AuthorizationServer other: overriding issuer ("+issuer+")") {
		t.Errorf("the notes are %s", notes)
	}
	kept := func() int { return len(must(filepath.Glob(filepath.Join(config.Dir, "private/*/*other*")))(t)) }
	if kept() != 2 {
		t.Errorf("found %d files, want a keyring and a store", kept())
	}
	env.Replace()
	if kept() != 0 {
		t.Error("the keys or the store of a deleted server remain")
	}
}

func TestMapping(t *testing.T) {
	t.Parallel()
	config := dev.Config{Mappings: []dev.Mapping{must(dev.ParseMapping("shop/orders=http://localhost:8080"))(t)}}
	env := devtest.StartWith(t, config, client, orders, pod)
	headers := must(env.Pod("shop/web").Headers(t.Context(), workload.HeadersRequest{Method: "GET", URL: "http://localhost:8080/orders/7"}))(t)
	if claims := verify(t, env, "default", strings.TrimPrefix(headers.Authorization, "DPoP ")); !claims.Audience.HasAny("http://orders.shop.svc") {
		t.Errorf("the audience is %v", claims.Audience)
	}
	env.Replace(client, pod) // A mapping does not keep its resource from being deleted.

	config.Dir = t.TempDir()
	_, err := dev.Start(config, nil)
	wantError(t, err, "the manifests have no ProtectedResource shop/orders")
	for text, want := range map[string]string{"orders=http://a": "NAMESPACE/NAME=URL", "a/b": "NAMESPACE/NAME=URL", "a/b=localhost:80": "not an http", "a/b=http://a/?q": "not an http"} {
		_, err := dev.ParseMapping(text)
		wantError(t, err, want)
	}
}

func TestSecretsComeFromManifests(t *testing.T) {
	t.Parallel()
	server := group + "kind: AuthorizationServer\nmetadata: {name: default}\nspec: {foreignClients: {registration: {secretRef: {name: door}}}}"
	env := devtest.Start(t, server)
	if v := env.Report().Verdicts[0]; !strings.Contains(v.Warning, "needs the Secret lanyard-system/door") {
		t.Errorf("without the Secret: %s", v)
	}
	const token = "0123456789abcdef0123456789abcdef"
	env.Replace(server, "apiVersion: v1\nkind: Secret\nmetadata: {name: door, namespace: lanyard-system}\nstringData: {initialAccessToken: "+token+"}")
	for presented, want := range map[string]int{token: http.StatusCreated, "wrong": http.StatusUnauthorized} {
		status, body := send(t, env, http.MethodPost, env.Report().AuthorizationServer+"/register",
			`{"grant_types": ["client_credentials"], "token_endpoint_auth_method": "client_secret_basic"}`,
			http.Header{"Authorization": {"Bearer " + presented}})
		if status != want {
			t.Errorf("registration: got %d %s, want %d", status, body, want)
		}
	}
}

func TestIssuerRefusesMadeUpTokens(t *testing.T) {
	t.Parallel()
	env := devtest.Start(t, client, orders, pod)
	base, _, _ := strings.Cut(env.Report().Clients["shop/web"], "/clients/")
	uid := filepath.Base(claimsOf(t, env, "shop/web").Subject)
	status, body := send(t, env, http.MethodPost, base+issuerapi.PathIdentity, "{}", http.Header{issuerapi.PodTokenHeader: {uid + ".x"}})
	if status != http.StatusUnauthorized || !strings.Contains(body, "lanyard dev did not make it") {
		t.Errorf("got %d %s", status, body)
	}
}

func TestLongPathsStillConnect(t *testing.T) {
	t.Parallel()
	name := strings.Repeat("n", 200)
	env := devtest.StartWith(t, dev.Config{Dir: filepath.Join(t.TempDir(), strings.Repeat("d", 200))}, client, orders, deployment(name, 1, "v1"))
	if socket := env.Report().Sockets["shop/"+name+"-0"]; len(socket) > 103 {
		t.Errorf("%s is too long for macOS", socket)
	}
	if claims := claimsOf(t, env, "shop/"+name+"-0"); !strings.Contains(claims.Subject, name) {
		t.Errorf("the subject is %s", claims.Subject)
	}
}

func TestPorts(t *testing.T) {
	var log bytes.Buffer
	config := dev.Config{Dir: porttest.Dev.DevDir(t), Log: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))}
	serveOnce := func(config dev.Config) string {
		env := devtest.StartWith(t, config)
		if err := env.Close(); err != nil {
			t.Fatal(err)
		}
		return strings.TrimPrefix(env.Report().AuthorizationServer, "https://")
	}
	address := serveOnce(config)
	squatter := must(net.Listen("tcp", address))(t)
	defer squatter.Close()
	if serveOnce(config) == address || !strings.Contains(log.String(), "a port is taken") {
		t.Errorf("want another port and a warning, got: %s", &log)
	}
	config.Port = squatter.Addr().(*net.TCPAddr).Port
	_, err := dev.Start(config, nil)
	wantError(t, err, "address already in use")
	_ = squatter.Close()
	if got := serveOnce(config); got != address {
		t.Errorf("served at %s, want %s", got, address)
	}
}

func TestUnreadableStateIsLeftAlone(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ file, content, want string }{
		{"state.json", `{"version": 2, "ports": []}`, "has version 2 and this release reads 1"},
		{"state.json", `{"version": 1,`, "is damaged"},
		{"state.json", `{}`, "is not Lanyard's"},
		{"private/ca.pem", "half", "reading the CA"},
		{"private/keys/lanyard-keys-instanceissuer-default.json", `{"version": 99}`, "version 99"},
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, c.file)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(c.content), 0o600)); err != nil {
			t.Fatal(err)
		}
		_, err := dev.Start(dev.Config{Dir: dir}, nil)
		wantError(t, err, c.want)
		if got := string(must(os.ReadFile(path))(t)); got != c.content {
			t.Errorf("%s was overwritten with %s", c.file, got)
		}
	}
}
