package resolve_test

import (
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

func TestRevocationReach(t *testing.T) {
	id := resolve.PodID{Namespace: "shop", ServiceAccount: "app", Name: "p", UID: "1"}
	pod, remote := resolve.Party{Issuer: "https://id.test/issuers/default", Subject: id.Subject("cluster.local")}, resolve.Party{Issuer: "https://spire.test", Subject: id.Subject("td.test")}
	user := resolve.Party{Issuer: "https://corp.test", Subject: "corp:ann"}
	subject := func(p resolve.Party) string { return "subject: '" + p.Subject + "'" }
	const everywhere = "shop bank foreign"
	for name, tc := range map[string]struct {
		revocation string
		party      resolve.Party
		// among lists the namespaces of the clients whose tokens end.
		among string
	}{
		"its own pod by name":            {revoke("shop/r", "podName: p"), pod, everywhere},
		"its own pod by subject":         {revoke("shop/r", subject(pod)), pod, everywhere},
		"another pod":                    {revoke("shop/r", "podName: q"), pod, ""},
		"another's pod by name":          {revoke("bank/r", "podName: p"), pod, ""},
		"another's pod by subject":       {revoke("bank/r", subject(pod)), pod, "bank"},
		"another cluster's pod by name":  {revoke("shop/r", "podName: p"), remote, ""},
		"another cluster's by subject":   {revoke("shop/r", subject(remote)), remote, "shop"},
		"a user":                         {revoke("shop/r", subject(user)), user, "shop"},
		"a user, by the administrator":   {revoke("lanyard/r", subject(user)), user, everywhere},
		"at its issuer":                  {revoke("shop/r", "podName: p, instanceIssuer: default"), pod, everywhere},
		"at another issuer":              {revoke("shop/r", "podName: p, instanceIssuer: spire"), pod, ""},
		"at an issuer that is not there": {revoke("shop/r", "podName: p, instanceIssuer: absent"), pod, everywhere},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, issuer("spire", spire))
			before := c.Version("shop")
			ref := c.apply(tc.revocation)
			for label, namespace := range map[string]string{"shop": "shop", "bank": "bank", "foreign": ""} {
				if got := c.Revoked(namespace, tc.party); got != strings.Contains(tc.among, label) {
					t.Errorf("among the clients of %s: %v", label, got)
				}
			}
			if c.Revoked("shop", tc.party) && c.Version("shop") == before {
				t.Error("the namespace's version has not changed")
			}
			if c.Delete(ref); c.Revoked(ref.Namespace, tc.party) || len(c.Revocations()) != 0 {
				t.Error("it outlasts its deletion")
			}
		})
	}
}

func FuzzParsePodSubject(f *testing.F) {
	f.Add("spiffe://cluster.local/ns/a/sa/b/pod/c/d")
	f.Add("spiffe://cluster.local/ns/a/sa/b/pod/c/d/e")
	f.Fuzz(func(t *testing.T, subject string) {
		if pod, domain, ok := resolve.ParsePodSubject(subject); ok && pod.Subject(domain) != subject {
			t.Errorf("%s became %s", subject, pod.Subject(domain))
		}
	})
}
