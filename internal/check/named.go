package check

import (
	"cmp"
	"fmt"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// declaredClients holds the OAuthClients of some manifests.
type declaredClients struct {
	refs       map[resolve.Ref]bool
	namespaces map[string]bool
	// namespaceOf holds, for each name, the namespace of a client that has it.
	namespaceOf map[string]string
}

func declaredClientsOf(objects []manifest.Object) declaredClients {
	declared := declaredClients{refs: map[resolve.Ref]bool{}, namespaces: map[string]bool{}, namespaceOf: map[string]string{}}
	for _, o := range objects {
		if client, ok := o.Value.(*v1alpha1.OAuthClient); ok {
			declared.refs[clientRef(client.Namespace, client.Name)] = true
			declared.namespaces[client.Namespace] = true
			declared.namespaceOf[client.Name] = client.Namespace
		}
	}
	return declared
}

// warnOfUnknownClients warns of each entry in a rule or an audience that names a client which does not seem to exist.
func warnOfUnknownClients(found warnings, objects []manifest.Object) {
	declared := declaredClientsOf(objects)
	for _, o := range objects {
		ref, _ := resolve.RefOf(o.Value)
		check := func(matches []v1alpha1.ClientMatch, field string, indexes ...any) {
			for n, match := range matches {
				if fault := declared.fault(match, ref.Namespace); fault != "" {
					found.add(ref, "%s[%d]: %s", fmt.Sprintf(field, indexes...), n, fault)
				}
			}
		}
		switch o := o.Value.(type) {
		case *v1alpha1.ProtectedResource:
			for n, rule := range o.Spec.Access {
				check(rule.Clients, "spec.access[%d].clients", n)
				check(rule.Subjects, "spec.access[%d].subjects", n)
			}
		case *v1alpha1.AuthorizationServer:
			for n, issuer := range o.Spec.TrustedIssuers {
				check(issuer.Presenters, "spec.trustedIssuers[%d].presenters", n)
				for i, audience := range issuer.Audiences {
					check(audience.Clients, "spec.trustedIssuers[%d].audiences[%d].clients", n, i)
				}
			}
			for n, audience := range cmp.Or(o.Spec.OIDC, &v1alpha1.OIDC{}).Audiences {
				check(audience.Clients, "spec.oidc.audiences[%d].clients", n)
				check(audience.Subjects, "spec.oidc.audiences[%d].subjects", n)
			}
		}
	}
}

// fault says what is wrong with an entry of an object in a namespace, or returns "". If the manifests have no client
// of the entry's namespace, those are taken to be kept somewhere else.
func (d declaredClients) fault(match v1alpha1.ClientMatch, namespace string) string {
	ref := clientRef(cmp.Or(string(match.Namespace), namespace), string(match.Name))
	elsewhere := d.namespaceOf[ref.Name]
	switch {
	case ref.Name == "" || ref.Namespace == "" || d.refs[ref]:
		return ""
	case match.Namespace == "" && elsewhere != "":
		return fmt.Sprintf("these manifests have no OAuthClient %s: if %s/%s is meant, add its namespace", qualified(ref), elsewhere, ref.Name)
	case d.namespaces[ref.Namespace]:
		return fmt.Sprintf("these manifests have no OAuthClient %s: check the name, since whoever makes that client gets this access", qualified(ref))
	}
	return ""
}
