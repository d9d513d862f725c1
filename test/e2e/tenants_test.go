//go:build e2e

package e2e

import (
	"strings"
	"testing"
)

// admin makes a user the administrator of the namespace, by Kubernetes' own role, and returns the user's name.
func (ns namespace) admin(t *testing.T) string {
	t.Helper()
	user := "admin-of-" + string(ns)
	ns.kubectl(t, "create", "rolebinding", "admin", "--clusterrole", "admin", "--user", user)
	eventually(t, "the binding holds", func() error {
		_, err := tryKubectl("", "--as", user, "--namespace", string(ns), "get", "oauthclients")
		return err
	})
	return user
}

func forbidden(t *testing.T, user, input string, args ...string) {
	t.Helper()
	if _, err := tryKubectl(input, append([]string{"--as", user}, args...)...); err == nil || !strings.Contains(err.Error(), "(Forbidden)") {
		t.Errorf("%s, as %s: got %v, want Forbidden", strings.Join(args, " "), user, err)
	}
}

func TestOnlyWhoSignsWithAKeyCanReadIt(t *testing.T) {
	t.Parallel()
	owner, neighbour := newShopWith(t, "authMethod: private_key_jwt, workload: {serviceAccounts: [checkout]}"), newNamespace(t)
	owner.kubectl(t, "create", "secret", "generic", "private")
	owner.waitReady(t, "oauthclient/checkout")
	var clientKeys string
	for name := range strings.FieldsSeq(namespace(system).kubectl(t, "get", "secrets", "--output", "name")) {
		if strings.HasPrefix(name, "secret/lanyard-keys-oauthclient-"+string(owner)) {
			clientKeys = name
		}
	}
	if clientKeys == "" {
		t.Fatal("the client has no keys")
	}
	role := func(name string) string { return "system:serviceaccount:" + system + ":lanyard-" + name }
	issuers := []string{clientKeys, "secret/lanyard-keys-instanceissuer-default"}
	others := []string{"secret/lanyard-keys-authorizationserver-default", "secret/lanyard-ca"}
	namespace(system).kubectl(t, append([]string{"get"}, others...)...) // A name that is wrong would be forbidden too.
	namespace(system).kubectl(t, append([]string{"--as", role("issuer"), "get"}, issuers...)...)

	for _, secret := range append(others, "secrets") {
		forbidden(t, role("issuer"), "", "--namespace", system, "get", secret)
	}
	neighbours := neighbour.admin(t)
	for _, user := range []string{owner.admin(t), neighbours, role("server"), role("agent")} {
		for _, secret := range append(append(issuers, others...), "secrets") {
			forbidden(t, user, "", "--namespace", system, "get", secret)
		}
	}
	for _, user := range []string{neighbours, role("operator"), role("issuer"), role("server"), role("agent")} {
		forbidden(t, user, "", "--namespace", string(owner), "get", "secret/private")
	}
}

func TestTenantCannotTakeOrRevokeWhatIsAnothers(t *testing.T) {
	t.Parallel()
	owner, neighbour := newShop(t), newShop(t)
	user := neighbour.admin(t)
	// The two have clients, service accounts and pods of the same names.
	p, twin := owner.run(t, "checkout", "checkout"), neighbour.run(t, "checkout", "checkout")
	own := p.checkToken(t, p.firstAnswer(t, "main"), owner.orders())
	apply := func(t *testing.T, object string) {
		t.Helper()
		kubectl(t, object, "--as", user, "--namespace", string(neighbour), "apply", "--filename", "-")
	}

	t.Run("client ID and subject", func(t *testing.T) {
		twins := twin.checkToken(t, twin.firstAnswer(t, "main"), neighbour.orders())
		if twins.ClientID == own.ClientID || twins.Subject == own.Subject {
			t.Errorf("the neighbour is %s of %s too", twins.Subject, twins.ClientID)
		}
		twin.call(t, tokenRequest(owner.orders())).must(t, refused("invalid_target"))
		forbidden(t, user, "", "--namespace", string(neighbour), "patch", "oauthclient", "checkout", "--subresource", "status", "--type", "merge", "--patch", `{"status": {}}`)
		for _, kind := range []string{"authorizationserver", "instanceissuer", "clientattester"} {
			forbidden(t, user, "", "annotate", kind, "default", "taken=true")
		}
	})

	t.Run("resource", func(t *testing.T) {
		apply(t, `{apiVersion: lanyard.dev/v1alpha1, kind: ProtectedResource, metadata: {name: taken}, `+
			`spec: {resource: "`+owner.orders()+`/admin", access: [{clients: [{name: checkout}]}]}}`)
		neighbour.kubectl(t, "wait", "protectedresource/taken", "--timeout", "2m", "--for", `jsonpath={.status.conditions[?(@.type=="Ready")].reason}=NotAllowed`)
		twin.call(t, tokenRequest(owner.orders()+"/admin")).must(t, refused("invalid_target"))
	})

	t.Run("revocation", func(t *testing.T) {
		bySubject := strings.Replace(revocation("subject: "+p.subject()), "name: revoked", "name: theirs", 1)
		for _, ns := range []string{string(owner), system} {
			forbidden(t, user, bySubject, "--namespace", ns, "create", "--filename", "-")
		}
		apply(t, bySubject)
		apply(t, revocation("podName: checkout"))
		// Once the later one holds for the neighbour's own pod, both have been seen.
		twin.callUntil(t, tokenRequest(neighbour.orders()), refused("access_denied", "InstanceRevocation"))
		if after := p.checkToken(t, p.call(t, newTokenRequest(owner.orders())), owner.orders()); after.Confirmation != own.Confirmation {
			t.Error("the pod's key was destroyed")
		}
	})
}
