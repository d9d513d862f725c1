package external_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/inbound"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
)

var quiet = slog.New(slog.DiscardHandler)

// clusterGuide returns an example of docs/guides/another-cluster.md, with each old text replaced by the new one after it.
func clusterGuide(t *testing.T, n int, oldNew ...string) string {
	page := string(must(os.ReadFile("../../docs/guides/another-cluster.md"))(t))
	return strings.NewReplacer(oldNew...).Replace(regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(page, -1)[n][1])
}

// workloadOf declares a pod and its client, which have one name.
func workloadOf(namespace, name string) string {
	return strings.NewReplacer("checkout", name, "shop", namespace).Replace(pod) + "\n---\n" +
		declare("OAuthClient", namespace+"/"+name, "workload: {serviceAccounts: [%s]}", name)
}

func listen(t *testing.T) (listener net.Listener, url string) {
	listener = must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { _ = listener.Close() })
	return listener, "http://" + listener.Addr().String()
}

func serve(t *testing.T, server proxy.Server, listener net.Listener) {
	server.Log = quiet
	done := make(chan error, 1)
	go func() { done <- server.Serve(t.Context(), listener) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
}

// protect runs an app behind a pod's inbound proxy.
func protect(t *testing.T, env *devtest.Env, pod string, listener net.Listener, app http.HandlerFunc) {
	behind, upstream := listen(t)
	serve(t, proxy.Server{Handler: app}, behind)
	verifier := resourceserver.New(resourceserver.Options{Socket: env.Report().Sockets[pod], Log: quiet})
	t.Cleanup(verifier.Close)
	gate := inbound.Gate{Verifier: verifier, Rules: must(inbound.ParseRules(nil, nil))(t)}
	in := must(inbound.New(inbound.Config{Gate: gate, Upstream: upstream, Log: quiet}))(t)
	t.Cleanup(in.Close)
	serve(t, proxy.Server{Handler: in, OptionalTLS: verifier.Listener}, listener)
}

// outboundOf runs a pod's outbound proxy, and returns a transport that goes through it.
func outboundOf(t *testing.T, env *devtest.Env, pod string) *http.Transport {
	listener, address := listen(t)
	socket := workload.New(workload.Options{Socket: env.Report().Sockets[pod], Patience: time.Minute})
	t.Cleanup(socket.Close)
	out := outbound.New(outbound.Config{Socket: socket, Address: listener.Addr(), Log: quiet})
	t.Cleanup(out.Close)
	serve(t, proxy.Server{Handler: out}, listener)
	transport := &http.Transport{Proxy: http.ProxyURL(must(url.Parse(address))(t))}
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// openStream makes a request whose answer stays open. If it names a protocol, it switches to that.
func openStream(t *testing.T, via *http.Transport, url, protocol, subjectToken string) io.ReadCloser {
	request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))(t)
	request.Header.Set("Lanyard-Subject-Token", subjectToken)
	if protocol != "" {
		request.Header.Set("Connection", "Upgrade")
		request.Header.Set("Upgrade", protocol)
	}
	response, err := via.RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = response.Body.Close() })
	if response.StatusCode > http.StatusOK {
		t.Fatalf("%s: %s", url, must(io.ReadAll(response.Body))(t))
	}
	return response.Body
}

// callerIn returns a function that makes a plain request through a pod's outbound proxy.
func callerIn(t *testing.T, env *devtest.Env, pod string) func(url, subjectToken string) (int, string) {
	transport := outboundOf(t, env, pod)
	return func(url, subjectToken string) (int, string) {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
		if err != nil {
			return http.StatusBadGateway, err.Error()
		}
		if subjectToken != "" {
			request.Header.Set("Lanyard-Subject-Token", subjectToken)
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return http.StatusBadGateway, err.Error()
		}
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		return response.StatusCode, string(body)
	}
}

// Both installations have the trust domain cluster.local, and a client and a pod agents/planner.
func TestAUsersCallCrossesToAnotherCluster(t *testing.T) {
	t.Parallel()
	ordersListener, orders := listen(t)
	plannerListener, planner := listen(t)
	login := jwttest.NewKey(t, jwt.ES256)
	keys := publishing(t, login.Set())
	userToken := func(name string) string {
		return login.Sign(object{"typ": "JWT"}, object{
			"iss": "https://login.example.com", "sub": name, "aud": "web", "nonce": "n", "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix(),
		})
	}
	west := devtest.Start(t, workloadOf("shop", "orders"))
	eastManifests := []string{
		workloadOf("agents", "web"), workloadOf("agents", "planner"),
		clusterGuide(t, 0, "https://orders.west.example", orders, "{name: planner}]", "{name: planner}, {name: web}]",
			"https://as.west.example}\n", fmt.Sprintf(`'%s', caBundle: %q}
    - {namespace: agents, prefixes: ['%s']}
  trustedIssuers: [{name: corp, issuer: 'https://login.example.com', keys: {jwksURI: '%s', caBundle: %q}, subjectProfile: user,
    audiences: [{value: web, clients: [{namespace: agents, name: web}]}]}]
`, west.Report().AuthorizationServer, caOf(t, west), planner, keys.URL, caOfWeb(keys))),
		declare("ProtectedResource", "agents/planner", `resource: '%s', servedBy: [planner], scopes: [plan],
  downstream: [{resource: orders, scopes: [orders.read]}], access: [{clients: [{name: web}, {name: planner}], as: [Self, Delegate]}]`, planner),
	}
	east := devtest.Start(t, eastManifests...)
	setWest := func(extra string, oldNew ...string) {
		oldNew = append(oldNew, "https://orders.west.example", "'"+orders+"'",
			"https://as.east.example", fmt.Sprintf("'%s', caBundle: %q", east.Report().AuthorizationServer, caOf(t, east)))
		west.Replace(workloadOf("shop", "orders"), workloadOf("agents", "planner"), clusterGuide(t, 1, oldNew...), extra)
	}
	setWest("")

	ended := make(chan string, 8)
	protect(t, west, "shop/orders", ordersListener, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/events":
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
			ended <- r.URL.Path
		case "/socket":
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, conn)
			ended <- r.URL.Path
		default:
			_ = json.NewEncoder(w).Encode(r.Header)
		}
	})
	fromPlanner := callerIn(t, east, "agents/planner")
	protect(t, east, "agents/planner", plannerListener, func(w http.ResponseWriter, r *http.Request) {
		status, body := fromPlanner(orders, r.Header.Get("Lanyard-Subject-Token"))
		w.WriteHeader(status)
		_ = json.NewEncoder(w).Encode(json.RawMessage(body))
	})
	fromWeb := callerIn(t, east, "agents/web")
	subjectOf := func(pod string) string { return "east:" + must(east.Pod(pod).Identity(t.Context()))(t).Subject }
	ada := userToken("ada")
	var seen http.Header
	devtest.Eventually(t, func() error {
		if status, body := fromWeb(planner, ada); status != http.StatusOK || json.Unmarshal([]byte(body), &seen) != nil {
			return fmt.Errorf("%d: %s", status, body)
		}
		return nil
	})
	for line := range strings.Lines(clusterGuide(t, 2)) {
		name, want, _ := strings.Cut(strings.TrimSpace(line), ": ")
		if start, cut := strings.CutSuffix(want, "..."); seen.Get(name) != want && (!cut || !strings.HasPrefix(seen.Get(name), start)) {
			t.Errorf("%s is %q, want %q", name, seen.Get(name), want)
		}
	}
	if got := strings.ReplaceAll(seen.Get("Lanyard-Actors"), " ", ""); got != subjectOf("agents/planner")+","+subjectOf("agents/web") {
		t.Errorf("the chain is %s", got)
	}

	// Each user is new, so that no cache answers.
	ask := func(user string) workload.TokenRequest {
		held := must(east.Pod("agents/web").Token(t.Context(), workload.TokenRequest{Resource: []string{planner}, SubjectToken: userToken(user)}))(t)
		return workload.TokenRequest{Resource: []string{orders}, SubjectToken: held.AccessToken}
	}
	get := func(request workload.TokenRequest) (*workload.Token, error) {
		return east.Pod("agents/planner").Token(t.Context(), request)
	}
	const rule = `{clientID: "urn:lanyard:cluster:east/agents/planner"}`

	t.Run("the token is short and bound to the pod's key", func(t *testing.T) {
		claims := jwttest.Claims(t, must(get(ask("bob")))(t).AccessToken)
		key := must(east.Pod("agents/planner").Identity(t.Context()))(t).Clients[0].KeyThumbprint
		has(t, claims, object{"iss": west.Report().AuthorizationServer, "cnf": object{"jkt": key}})
		var times jwt.Registered
		if err := json.Unmarshal(jwttest.JSON(t, claims), &times); err != nil || times.Expiry-times.IssuedAt > 60 {
			t.Errorf("%v: %+v", err, times)
		}
	})
	t.Run("the token ends with the user's", func(t *testing.T) {
		brief := login.Sign(object{"typ": "JWT"}, jwttest.Claims(t, userToken("kim")).With(object{"exp": time.Now().Add(45 * time.Second).Unix()}))
		held := must(east.Pod("agents/web").Token(t.Context(), workload.TokenRequest{Resource: []string{planner}, SubjectToken: brief}))(t)
		if token := must(get(workload.TokenRequest{Resource: []string{orders}, SubjectToken: held.AccessToken}))(t); token.ExpiresIn > 45 {
			t.Errorf("it is kept for %d seconds", token.ExpiresIn)
		}
	})
	t.Run("the scopes never grow", func(t *testing.T) {
		setWest("", "      scopes: [orders.read]\n", "")
		if token := must(get(ask("cy")))(t); token.Scope != "orders.read" {
			t.Errorf("got %s", token.Scope)
		}
	})
	t.Run("a refusal names the setting of the second cluster", func(t *testing.T) {
		setWest("", "      scopes: [orders.read]\n", "      scopes: [orders.write]\n")
		_, err := get(ask("ola"))
		wantRefusal(t, err, 400, "invalid_scope", "none of the scopes that the access rules here allow: orders.write")
		setWest("", "[user, service, ai_agent]", "[service]")
		_, err = get(ask("pia"))
		wantRefusal(t, err, 400, "invalid_grant", "user; an administrator can add it to the trusted issuer's profiles")
		setWest("")
	})
	t.Run("a pod that calls for itself needs Self", func(t *testing.T) {
		request := workload.TokenRequest{Resource: []string{orders}}
		_, err := get(request)
		wantRefusal(t, err, 400, "invalid_target", "may only act for somebody")
		setWest("", "[Delegate]", "[Self]")
		has(t, jwttest.Claims(t, must(get(request))(t).AccessToken), object{"sub": subjectOf("agents/planner"), "act": nil})
	})
	t.Run("a pod as the subject must be admitted", func(t *testing.T) {
		held := must(east.Pod("agents/web").Token(t.Context(), workload.TokenRequest{Resource: []string{planner}}))(t)
		request := workload.TokenRequest{Resource: []string{orders}, SubjectToken: held.AccessToken}
		setWest("")
		_, err := get(request)
		wantRefusal(t, err, 400, "actor_unauthorized", "add {clientID: urn:lanyard:cluster:east/agents/web} to the rule's subjects")
		setWest("", "[Delegate]", "[Delegate]\n      subjects: [{clientID: 'urn:lanyard:cluster:east/agents/*'}]")
		has(t, jwttest.Claims(t, must(get(request))(t).AccessToken), object{"sub": subjectOf("agents/web")})
	})
	t.Run("the second cluster extends no time", func(t *testing.T) {
		const stock = "https://stock.shop.svc"
		setWest(declare("ProtectedResource", "shop/stock", "resource: '%s', access: [{clients: [{name: orders}], as: [Delegate], renewableFor: 8h}]", stock),
			"  servedBy:", "  downstream: [{resource: stock, byScope: {orders.read: []}}]\n  servedBy:")
		request := workload.TokenRequest{Resource: []string{stock}, SubjectToken: must(get(ask("jo")))(t).AccessToken, MayAct: "shop/orders"}
		if handOff := must(west.Pod("shop/orders").Token(t.Context(), request))(t); handOff.ExpiresIn > 60 {
			t.Errorf("a hand-off lasts %d seconds", handOff.ExpiresIn)
		}
	})
	t.Run("the second cluster may demand a nonce", func(t *testing.T) {
		setWest("", "  trustedIssuers:", "  requireChallenge: true\n  trustedIssuers:")
		must(get(ask("kim")))(t)
	})
	t.Run("a rule for local clients does not match", func(t *testing.T) {
		setWest("", rule, "{namespace: agents, name: planner}, {namespaceSelector: {}}, {clientID: '"+east.Report().Clients["agents/planner"]+"'}")
		_, err := get(ask("di"))
		wantRefusal(t, err, 400, "invalid_target", "refuses: no Ready ProtectedResource")
	})
	t.Run("a revocation of the local pod does not match", func(t *testing.T) {
		setWest(declare("InstanceRevocation", "agents/r", "podName: planner"))
		must(get(ask("ed")))(t)
		setWest(declare("InstanceRevocation", "lanyard-system/r", "subject: 'east:corp:flo'"))
		_, err := get(ask("flo"))
		wantRefusal(t, err, 400, "invalid_grant", "InstanceRevocation")
	})
	t.Run("a grant is useless without its key", func(t *testing.T) {
		setWest("")
		endpoint := oauth.Endpoint(west.Report().AuthorizationServer, oauth.PathToken)
		socket := func(form string, variables ...string) string {
			script := "LANYARD_SOCKET=" + east.Report().Sockets["agents/planner"] + "\nsocket token " + form
			return fmt.Sprint(shell(t, east, "", script, variables...)["access_token"])
		}
		// A token for two resources stays local, so the pod can ask for the grant itself.
		local := socket(`-d subject_token="$HELD" -d resource=`+orders+` -d resource=`+planner, "HELD="+ask("hal").SubjectToken)
		grant := socket(`-d subject_token="$HELD" -d narrow=true -d requested_token_type=`+string(oauth.TypeJWT)+` -d resource=`+orders, "HELD="+local)
		form := url.Values{
			"grant_type": {string(oauth.GrantJWTDPoP)}, "assertion": {grant}, "client_assertion": {grant}, "client_assertion_type": {oauth.AssertionClusterGrant},
		}
		request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, endpoint, strings.NewReader(form.Encode())))(t)
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		request.Header.Set(dpop.Header, must(dpop.Sign(login.Signer, dpop.Request{Method: http.MethodPost, URL: endpoint}, time.Now()))(t))
		response, err := west.HTTP().Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if body := string(must(io.ReadAll(response.Body))(t)); response.StatusCode != http.StatusUnauthorized || !strings.Contains(body, "the key in its cnf") {
			t.Errorf("%d: %s", response.StatusCode, body)
		}
	})
	t.Run("a revocation in the first cluster ends the call", func(t *testing.T) {
		setWest("", rule, `{clientID: "urn:lanyard:cluster:east/agents/*"}`)
		request := ask("ivy")
		must(get(request))(t)
		// The pod web serves nothing, so only its calls have its node agent follow revocations.
		via, viaWeb := outboundOf(t, east, "agents/planner"), outboundOf(t, east, "agents/web")
		spared := openStream(t, via, orders+"/socket", "websocket", ask("lu").SubjectToken)
		streams := []io.Reader{
			openStream(t, via, orders+"/events", "", request.SubjectToken),
			openStream(t, via, orders+"/socket", "websocket", request.SubjectToken),
			openStream(t, viaWeb, orders+"/events", "", userToken("ivy")),
		}
		east.Replace(append(eastManifests, declare("InstanceRevocation", "agents/r", "subject: 'corp:ivy'"), declare("InstanceRevocation", "agents/s", "subject: 'corp:ada'"))...)
		devtest.Eventually(t, func() error {
			if _, err := get(request); err == nil || !strings.Contains(err.Error(), "InstanceRevocation") {
				return fmt.Errorf("the node agent answers: %w", err)
			}
			return nil
		})
		if status, body := fromPlanner(orders, request.SubjectToken); status == http.StatusOK || !strings.Contains(body, "InstanceRevocation") {
			t.Errorf("%d: %s", status, body)
		}
		for range streams {
			select {
			case <-ended:
			case <-time.After(30 * time.Second):
				t.Fatal("a stream stays open at the API")
			}
		}
		for _, stream := range streams {
			_, _ = io.Copy(io.Discard, stream) // It ends for the caller too.
		}
		fmt.Fprint(spared.(io.Writer), "on")
		if _, err := io.ReadFull(spared, make([]byte, 2)); err != nil {
			t.Errorf("another user's stream has ended: %v", err)
		}
	})
	// This comes after the streams, which its ending of all east's tokens could close.
	t.Run("an ordinary trusted issuer is no cluster", func(t *testing.T) {
		answers := func(subjectToken string, allowed bool) {
			devtest.Eventually(t, func() error {
				if status, body := fromPlanner(orders, subjectToken); (status == http.StatusOK) != allowed {
					return fmt.Errorf("%d: %s", status, body)
				}
				return nil
			})
		}
		before := ask("max").SubjectToken
		answers(before, true)
		setWest("", "cluster: true", "trustActors: true")
		_, err := get(ask("gus"))
		wantRefusal(t, err, 401, "invalid_client", "no grant of a cluster that this server trusts")
		answers(before, false)
		setWest("")
		answers(ask("nan").SubjectToken, true)
	})
	t.Run("a missing caBundle is no outage", func(t *testing.T) {
		eastManifests[2] = strings.Replace(eastManifests[2], fmt.Sprintf(", caBundle: %q", caOf(t, west)), "", 1)
		east.Replace(eastManifests...)
		devtest.Eventually(t, func() error {
			_, err := get(ask(jwt.NewID()))
			if err == nil {
				return errors.New("the node agent still has the bundle")
			}
			wantRefusal(t, err, 502, "server_error", "is not trusted, so check it and the caBundle")
			return nil
		})
	})
}

func TestAMistakeInDeclaringAClusterIsReported(t *testing.T) {
	t.Parallel()
	const service = "https://lanyard-default.lanyard-system.svc"
	env := devtest.StartWith(t, dev.Config{Log: quiet}, pod)
	for _, tc := range []struct{ manifest, phrase string }{
		{clusterGuide(t, 0, "https://as.west.example", service), "a Service's name means this cluster"},
		{clusterGuide(t, 0, "https://as.west.example", "'"+env.Report().AuthorizationServer+"'"), "this installation's own"},
		{clusterGuide(t, 0, "https://orders.west.example", "https://orders.shop.svc"), "nor a Service's name"},
		{clusterGuide(t, 0, "  access:", "  servedBy: [planner]\n  access:"), "belong in its declaration there"},
		{clusterGuide(t, 1, "https://as.east.example", service+".cluster.local"), "a Service's name means this cluster"},
		{clusterGuide(t, 1, "cluster: true", "cluster: true, subjectPrefix: ''"), "leave out subjectPrefix"},
		{clusterGuide(t, 1, "name: east", "name: eu"), `no trusted issuer named "east" with cluster: true`},
		{clusterGuide(t, 1, "cluster: true, ", ""), `no trusted issuer named "east" with cluster: true`},
		{clusterGuide(t, 1, "east/agents/planner", "east/planner"), "write urn:lanyard:cluster:CLUSTER/NAMESPACE/NAME"},
	} {
		env.Replace(tc.manifest)
		if verdicts := fmt.Sprint(env.Report().Verdicts); !strings.Contains(verdicts, tc.phrase) {
			t.Errorf("no %q in %s", tc.phrase, verdicts)
		}
	}
}
