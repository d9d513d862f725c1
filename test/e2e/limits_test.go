//go:build e2e

package e2e

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"
)

// memoryCap is what hack/e2e gives every role. Each flood holds several times that.
const memoryCap = "128Mi"

// unsigned is a JWT that is refused before its signature matters.
func unsigned(header, claims string) string {
	encode := base64.RawURLEncoding.EncodeToString
	return encode([]byte(header)) + "." + encode([]byte(claims)) + "." + encode(make([]byte, 64))
}

func TestLimitsHoldUnderAMemoryCap(t *testing.T) {
	tr := durableTraffic(t)
	flooder, token := tr.ns.run(t, "flooder", "checkout", idle, onNode(tr.node())), tr.serverURL()+"/token"
	roles := func() []pod { return append(installed(t), namespace(system).replicas(t, tr.server())...) }
	before := roles()
	for _, p := range before {
		if limit := p.Spec.Containers[0].Resources.Limits.Memory().String(); limit != memoryCap {
			t.Fatalf("%s has the memory limit %s, want %s", p.Name, limit, memoryCap)
		}
	}
	endpoints := map[string]string{"server": token, "issuer": identityURL + "/agent/v1/identity", "agent": socket + "/v1/token"}

	t.Run("a refusal names its limit", func(t *testing.T) {
		deep := strings.Repeat(`{"a":`, 33) + "1" + strings.Repeat("}", 33)
		for role, endpoint := range endpoints {
			flooder.call(t, postForm(endpoint, url.Values{"a": {strings.Repeat("x", 128<<10)}})).must(t, refused("invalid_request", "128 KiB"))
			flooder.call(t, postForm(endpoint, nil).with("X-Large", strings.Repeat("x", 64<<10))).must(t, refused("invalid_request", "64 KiB"))
			if role != "server" {
				flooder.call(t, postJSON(endpoint, deep)).must(t, refused("invalid_request", "limit of 32"))
			}
		}
		modulus := base64.RawURLEncoding.EncodeToString(slices.Repeat([]byte{0xff}, 16384/8))
		for limit, proof := range map[string]string{
			"32 KiB":      unsigned(`{"alg":"ES256","typ":"dpop+jwt"}`, `{"a":"`+strings.Repeat("x", 32<<10)+`"}`),
			"limit of 32": unsigned(`{"alg":"ES256","typ":"dpop+jwt","a":`+deep+`}`, "{}"),
			"8192":        unsigned(`{"alg":"RS256","typ":"dpop+jwt","jwk":{"kty":"RSA","e":"AQAB","n":"`+modulus+`"}}`, "{}"),
		} {
			flooder.call(t, tr.tokenForm(t).with("DPoP", proof)).must(t, refused("invalid_client", limit))
		}
	})

	kinds := map[string][]string{
		"server": {"large-refusals", "unread-refusals", "unread-answers", "late-bodies", "headers", "bodies", "streams"},
		"issuer": {"unread-answers", "headers", "bodies", "streams"},
		"agent":  {"headers", "bodies"}, // The socket speaks no HTTP/2.
	}
	deployments := map[string]string{"server": tr.server(), "issuer": "lanyard-issuer"} // At the agent, a pod's own limits come first.
	for role, endpoint := range endpoints {
		for _, kind := range kinds[role] {
			t.Run(fmt.Sprintf("the %s is flooded with %s", role, kind), func(t *testing.T) {
				since := "--since-time=" + tr.now(t).Format(time.RFC3339)
				tr.suffer(t, outcome{unbroken: lanes}, func() {
					made := decode[int](t, flooder.mustProbe(t, "", "flood", kind, endpoint))
					if t.Logf("the flood made %d connections", made); made == 0 {
						t.Error("the flood reached nothing")
					}
				})
				if deployment := deployments[role]; deployment != "" && !slices.ContainsFunc(namespace(system).replicas(t, deployment), func(p pod) bool {
					return strings.Contains(namespace(system).kubectl(t, "logs", p.Name, since), `"peer":"`+flooder.Status.PodIP+`","used_mib"`)
				}) {
					t.Errorf("the %s was never short of memory, or did not say who caused it", role)
				}
			})
		}
	}

	for _, p := range roles() {
		if !slices.ContainsFunc(before, func(o pod) bool {
			return o.Status.ContainerStatuses[0].ContainerID == p.Status.ContainerStatuses[0].ContainerID
		}) {
			t.Errorf("%s was restarted: %s", p.Name, encode(t, p.Status.ContainerStatuses[0].LastTerminationState))
		}
	}
}
