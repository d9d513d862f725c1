package chart

import (
	"slices"
	"strings"
	"testing"
)

func TestTheIssuersIssuerRefReachesTheOperator(t *testing.T) {
	for values, want := range map[string]string{
		"": "",
		"issuer: {tls: {issuerRef: {name: corp}}}":                                          "name=corp kind=Issuer group=cert-manager.io",
		"issuer: {tls: {issuerRef: {name: corp, kind: VaultIssuer, group: vault.example}}}": "name=corp kind=VaultIssuer group=vault.example",
	} {
		var got []string
		for _, arg := range pods(t, render(t, values))["operator"].Spec.Containers[0].Args {
			if flag, ok := strings.CutPrefix(arg, "--tls-issuer-"); ok {
				got = append(got, flag)
			}
		}
		if !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("%q gives %q", values, got)
		}
	}
}
