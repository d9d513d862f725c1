//go:build e2e

package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

const (
	podAudience   = "lanyard.dev/pod"
	agentAudience = "lanyard.dev/agent"
)

// credentialsRequest asks the issuer for an assertion as an agent does, but has no agent's token.
func credentialsRequest(t *testing.T, podToken string) request {
	t.Helper()
	const path = "/agent/v1/credentials"
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, (&jose.SignerOptions{EmbedJWK: true}).WithType("dpop+jwt"))
	if err != nil {
		t.Fatal(err)
	}
	hash := sha256.Sum256([]byte(strings.TrimSpace(podToken)))
	proof, err := jwt.Signed(signer).Claims(map[string]any{
		"jti": rand.Text(), "iat": time.Now().Unix(), "htm": "POST", "htu": "https://lanyard-issuer" + path,
		"ath": base64.RawURLEncoding.EncodeToString(hash[:]),
	}).Serialize()
	if err != nil {
		t.Fatal(err)
	}
	return postJSON(identityURL+path, `{"client":"checkout"}`).with("Lanyard-Pod-Token", podToken).with("DPoP", proof)
}

func TestIssuerSignsOnlyForALivingPodThroughItsOwnAgent(t *testing.T) {
	t.Parallel()
	ns := newShop(t)
	caller := ns.run(t, "caller", "checkout")
	node := caller.Spec.NodeName
	ownAgent := "Bearer " + agentOn(t, node).boundToken(t, agentAudience)

	// accepted returns a token of the pod that the issuer has signed for, so that each refusal below has one cause.
	accepted := func(t *testing.T, p pod) string {
		t.Helper()
		token := p.boundToken(t, podAudience)
		caller.call(t, credentialsRequest(t, token).with("Authorization", ownAgent)).must(t, succeeded)
		return token
	}
	token := accepted(t, caller)

	t.Run("from the other node's agent", func(t *testing.T) {
		otherAgent := "Bearer " + agentOn(t, otherNode(t, node)).boundToken(t, agentAudience)
		caller.call(t, credentialsRequest(t, token).with("Authorization", otherAgent)).must(t, refused("access_denied", "not run on the agent's node"))
	})

	t.Run("without an agent's token", func(t *testing.T) {
		caller.call(t, credentialsRequest(t, token)).must(t, refused("access_denied", "no agent's token"))
	})

	t.Run("with a pod posing as the agent", func(t *testing.T) {
		posing := "Bearer " + caller.boundToken(t, agentAudience)
		caller.call(t, credentialsRequest(t, token).with("Authorization", posing)).must(t, refused("access_denied", "not that of Lanyard's agent"))
	})

	for name, end := range map[string]func(*testing.T, pod){
		"deleted": func(t *testing.T, p pod) { p.delete(t) },
		// The pod's object stays, so the API server goes on vouching for its token.
		"failed": func(t *testing.T, p pod) {
			ns.kubectl(t, "patch", "pod", p.Name, "--patch", `{"spec":{"activeDeadlineSeconds":1}}`)
			ns.kubectl(t, "wait", "--for", "jsonpath={.status.phase}=Failed", "--timeout", "2m", "pod/"+p.Name)
		},
	} {
		t.Run("for a "+name+" pod", func(t *testing.T) {
			p := ns.run(t, name, "checkout", onNode(node))
			token := accepted(t, p)
			end(t, p)
			eventually(t, "the issuer refuses", func() error {
				return refused("invalid_token", "pod has ended")(caller.call(t, credentialsRequest(t, token).with("Authorization", ownAgent)))
			})
		})
	}
}
