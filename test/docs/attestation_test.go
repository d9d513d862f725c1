package docs_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

func TestAttestationExamples(t *testing.T) {
	t.Parallel()
	const page, pod = "docs/reference/attestation.md", `{apiVersion: v1, kind: Pod, metadata: {name: checkout, namespace: shop}, spec: {
		serviceAccountName: checkout, containers: [{name: app, image: app}], volumes: [{name: lanyard, csi: {driver: lanyard.dev, readOnly: true}}]}}`
	env := devtest.Start(t, append(examples(t, page, "yaml"), pod)...)
	var answers struct {
		AccessToken string `json:"access_token"`
		PoP         string `json:"pop"`
	}
	for _, script := range examples(t, page, "sh") {
		cmd := exec.CommandContext(t.Context(), "sh", "-c", script)
		cmd.Env = append(os.Environ(), "LANYARD_SOCKET="+env.Report().Sockets["shop/checkout"])
		if out, err := cmd.CombinedOutput(); err != nil || json.Unmarshal(out, &answers) != nil {
			t.Fatalf("%s%v: %s", script, err, out)
		}
	}
	for _, raw := range []string{answers.AccessToken, answers.PoP} {
		if aud := jwttest.Claims(t, raw)["aud"]; aud != "https://orders.shop.svc" {
			t.Errorf("aud is %v", aud)
		}
	}
}
