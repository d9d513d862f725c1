package check

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// partOfPodID matches a pod's SPIFFE ID that stops before the pod's UID.
var partOfPodID = regexp.MustCompile(`^spiffe://[^/]+(/ns/[^/]+(/sa/[^/]+(/pod(/[^/]+)?)?)?)?/?$`)

// warnOfRevokedSubjects warns of each InstanceRevocation whose subject is probably nobody's.
func warnOfRevokedSubjects(found warnings, objects []manifest.Object) {
	var servers []v1alpha1.AuthorizationServer
	var issuers []v1alpha1.InstanceIssuer
	var revocations []*v1alpha1.InstanceRevocation
	// A server that is only assumed says nothing of the issuers that the real one trusts.
	issuersKnown := false
	for _, o := range objects {
		switch value := o.Value.(type) {
		case *v1alpha1.AuthorizationServer:
			servers = append(servers, *value)
			issuersKnown = issuersKnown || !o.Supplied() || len(value.Spec.TrustedIssuers) > 0
		case *v1alpha1.InstanceIssuer:
			issuers = append(issuers, *value)
		case *v1alpha1.InstanceRevocation:
			if value.Spec.Subject != "" {
				revocations = append(revocations, value)
			}
		}
	}
	for _, o := range revocations {
		warning := FormWarning(o.Spec.Subject)
		if issuersKnown {
			warning = SubjectWarning(o.Spec.Subject, servers, issuers)
		}
		if warning != "" {
			ref, _ := resolve.RefOf(o)
			found.add(ref, "spec.subject: %s", warning)
		}
	}
}

// warnOfRevokedWorkloads warns of each InstanceRevocation whose podName is that of a workload, and so of none of its pods.
func warnOfRevokedWorkloads(found warnings, objects []manifest.Object, namespaces map[string]Namespace) {
	for _, o := range objects {
		revocation, ok := o.Value.(*v1alpha1.InstanceRevocation)
		if !ok || revocation.Spec.PodName == "" {
			continue
		}
		name := string(revocation.Spec.PodName)
		if kinds := namespaces[revocation.Namespace].kindsNamed(name); len(kinds) > 0 && !slices.Contains(kinds, "Pod") {
			ref, _ := resolve.RefOf(revocation)
			found.add(ref, "spec.podName: %s is a %s, and none of its pods is revoked: name each pod, which lanyard dev calls %[1]s-0 and so on",
				name, kinds[0])
		}
	}
}

// kindsNamed returns the kind of each workload that has a name.
func (n Namespace) kindsNamed(name string) []string {
	var kinds []string
	for _, o := range n.workloads {
		if o.Value.GetName() == name {
			kinds = append(kinds, o.Kind())
		}
	}
	return kinds
}

// SubjectWarning returns a warning if a subject looks like a slip or none of the issuers could have named it, or else "".
func SubjectWarning(subject string, servers []v1alpha1.AuthorizationServer, issuers []v1alpha1.InstanceIssuer) string {
	if warning := slipWarning(subject); warning != "" {
		return warning
	}
	if isClientID(subject) || slices.ContainsFunc(issuers, func(o v1alpha1.InstanceIssuer) bool { return inDomain(&o, subject) }) {
		return ""
	}

	// The subject may lack its prefix, or have a misspelt one.
	name := subject
	if _, rest, found := strings.Cut(subject, ":"); found {
		name = rest
	}
	// The instances of a foreign client, and those of an issuer with no trust domain or no prefix, can have any name.
	anyForm := slices.ContainsFunc(issuers, func(o v1alpha1.InstanceIssuer) bool { return resolve.TrustDomain(&o) == "" })
	unprefixed := false
	var guesses []string
	for _, server := range servers {
		anyForm = anyForm || server.Spec.ForeignClients != nil
		for _, trusted := range server.Spec.TrustedIssuers {
			switch prefix := resolve.SubjectPrefix(&trusted); {
			case prefix == "":
				unprefixed = true
			case strings.HasPrefix(subject, prefix):
				return ""
			default:
				guesses = append(guesses, prefix+name)
			}
		}
	}
	if unprefixed && !strings.Contains(subject, ":") {
		return ""
	}
	if anyForm || unprefixed {
		return FormWarning(subject)
	}
	warning := fmt.Sprintf("No issuer could have named the subject %s.", subject)
	if partOfPodID.MatchString(subject) {
		return warning + " " + FormWarning(subject)
	}
	if len(guesses) == 0 || strings.HasPrefix(subject, "spiffe://") {
		return warning
	}
	slices.Sort(guesses)
	return fmt.Sprintf("%s Did you mean %s?", warning, strings.Join(slices.Compact(guesses), " or "))
}

// FormWarning returns a warning for a subject that looks wrong to a reader who does not know the issuers, or else "".
func FormWarning(subject string) string {
	if warning := slipWarning(subject); warning != "" || isClientID(subject) {
		return warning
	}
	prefix, name, hasPrefix := strings.Cut(subject, ":")
	switch {
	case !hasPrefix:
		return fmt.Sprintf("The subject %s has no prefix. By default a user's subject is NAME:%[1]s, with the name of the trusted issuer.", subject)
	case prefix != strings.ToLower(prefix):
		return fmt.Sprintf("Subjects are case-sensitive, and a prefix is by default in lower case. Did you mean %s:%s?", strings.ToLower(prefix), name)
	case partOfPodID.MatchString(subject):
		return fmt.Sprintf("The subject %s covers none of this cluster's pods, whose subjects end in /pod/NAME/UID. Name a pod or its workload instead.", subject)
	}
	return ""
}

// slipWarning returns a warning for a subject that was probably mistyped or miscopied, whoever the issuers are, or else "".
func slipWarning(subject string) string {
	prefix, name, _ := strings.Cut(subject, ":")
	_, afterComma, _ := strings.Cut(subject, ",")
	decoded, err := url.PathUnescape(subject)
	switch {
	case subject != strings.TrimSpace(subject):
		return fmt.Sprintf("No issuer can name the subject %q, which has spaces around it. Did you mean %s?", subject, strings.TrimSpace(subject))
	case name != strings.TrimSpace(name):
		return fmt.Sprintf("The subject %q has a space after its prefix. Did you mean %s:%s?", subject, prefix, strings.TrimSpace(name))
	case strings.Contains(afterComma, ":"):
		return fmt.Sprintf("%s is taken as one subject, and not as a list. Name each subject by itself.", subject)
	case strings.Contains(subject, "*"):
		return fmt.Sprintf("%s is taken as one subject, and not as a pattern. Name each subject, or remove their issuer to end the tokens of all.", subject)
	case err == nil && decoded != subject && !isClientID(subject) && prefix != "urn": // A scoped subject has escapes of its own.
		return fmt.Sprintf("The subject %s looks percent-encoded, as in the header Lanyard-Subject. Did you mean %s?", subject, decoded)
	}
	return ""
}

// isClientID reports whether a subject has the form of a client's ID, which is the subject of a client with no instance.
func isClientID(subject string) bool {
	return strings.HasPrefix(subject, "https://") || strings.HasPrefix(subject, resolve.RegisteredPrefix)
}

// inDomain reports whether the subject is one of those in an issuer's trust domain.
func inDomain(issuer *v1alpha1.InstanceIssuer, subject string) bool {
	_, _, isPod := resolve.ParsePodSubject(subject)
	return strings.HasPrefix(subject, "spiffe://"+resolve.TrustDomain(issuer)+"/") && (isPod || issuer.Spec.External != nil)
}
