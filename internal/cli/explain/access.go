package explain

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/policy"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// maxRenewal is the largest renewableFor that a rule may have.
const maxRenewal = 720 * time.Hour

// checkAccess applies the resource's access rules. reached are the scopes that the subject token leads to.
func (x call) checkAccess(reached oauth.Scopes) bool {
	x.begin("access")
	if x.client.Server.External != nil {
		return x.undecided("%s is external, and decides by rules of its own", x.client.Server.Ref)
	}
	ref := x.resource.Ref
	caller := x.policyCaller()
	allowance, err := x.resource.Allow(caller)
	lacking := x.scopes.Without(allowance.Scopes)
	unknown := x.scopes.Without(x.resource.Scopes)
	if err == nil && len(lacking) == 0 {
		if x.client.Remote() && slices.ContainsFunc(x.resource.Openings(x.client), func(o policy.Opening) bool { return o.When != "" }) {
			x.note("Any condition on the name or the profiles of the other cluster's pod was taken to hold.")
		}
		return x.passAccess(allowance, reached)
	}
	var conditions []string
	for _, opening := range x.resource.Openings(x.client) {
		if opening.When != "" && opening.Role == caller.Role && (err != nil || len(opening.Scopes.Intersect(lacking)) > 0) {
			conditions = append(conditions, opening.When)
		}
	}
	o := copyOf[*v1alpha1.ProtectedResource](x.explainer, ref)
	if len(unknown) == 0 && x.hiddenCouldAllow(o, conditions) {
		return x.undecided("no rule of %s seems to allow it, but its rules read labels or profiles that you may not", ref)
	}
	o.Spec.Scopes = append(o.Spec.Scopes, scopeList(unknown)...)
	o.Spec.Access = append(o.Spec.Access, x.narrowestRule(ref.Namespace, lacking))
	advice := "If the API's owner agrees, the last rule here allows it"
	if len(lacking) == 0 && len(o.Spec.Scopes) > 0 {
		advice += ", with every scope unless you give --scope"
	}
	switch {
	case len(unknown) > 0:
		return x.fail("UnknownScope", x.applyFix("Check the spelling. "+advice, o), "%s has no scope %s, only [%s]", ref, unknown, x.resource.Scopes)
	case errors.Is(err, policy.ErrSubject) || len(lacking.Intersect(allowance.Withheld)) > 0:
		return x.fail("Subject", x.applyFix(advice, o), "%s: %v", ref, policy.SubjectRefusal(x.subject.Workload.Client))
	case conditions != nil:
		return x.fail("Condition", x.applyFix("The condition may be meant to keep it out. "+advice, o),
			"the condition \"%s\" of %s does not hold for the subject %s with the profiles [%s]",
			strings.Join(conditions, "\" or \""), ref, caller.Subject.ID, caller.Subject.Profiles)
	case errors.Is(err, policy.ErrNoInstance):
		return x.fail("NoInstance", x.applyFix(advice, o), "%s: %v", ref, err)
	case errors.Is(err, policy.ErrRole):
		return x.fail("Role", x.applyFix(advice, o), "%s: %v", ref, err)
	case err != nil:
		return x.fail("NoRule", x.applyFix(advice, o), "%s: %v", ref, err)
	}
	return x.fail("ScopeNotAllowed", x.applyFix(advice, o), "the rules of %s allow the client [%s], and not %s", ref, allowance.Scopes, lacking)
}

// passAccess ends the access step where the rules allow every scope that was asked for.
func (x call) passAccess(allowance policy.Allowance, reached oauth.Scopes) bool {
	scopes := allowance.Scopes.Intersect(reached)
	if len(scopes) == 0 && len(x.resource.Scopes) > 0 {
		return x.fail("ScopeNotAllowed", &Fix{Advice: "Give the scope that it needs as --scope, to see which to change."},
			"the rules of %s allow the client [%s], and the subject token leads to none of those", x.resource.Ref, allowance.Scopes)
	}
	if x.role == v1alpha1.RoleSelf {
		return x.pass("the rules allow the scopes [%s] as Self", allowance.Scopes)
	}
	if x.signsIn() {
		if !x.instance && !x.resource.AllowBearer {
			x.note("%s has no allowBearer, so the client must bind its tokens to a key, as DPoP does.", x.resource.Ref)
		}
		return x.pass("the rules allow the scopes [%s] as Delegate, for as long as the person's consent lasts", allowance.Scopes)
	}
	if from := x.subject.cluster; from != nil {
		return x.pass("the rules allow the scopes [%s] as Delegate, as far as the grant of %s reaches, and for as long as it lasts", allowance.Scopes, from.Name)
	}
	if len(x.scopes) > 0 {
		scopes = x.scopes
	}
	lasts := "until the first subject token expires"
	if renewable := allowance.AllRenewableFor(scopes); renewable > 0 && x.client.Allows(oauth.GrantRefreshToken) {
		lasts = fmt.Sprintf("renewable for %s", renewable)
	} else if renewable > 0 {
		lasts = fmt.Sprintf("renewable for %s, though not by this client, whose grantTypes lack refresh_token", renewable)
	}
	x.pass("the rules allow the scopes [%s] as Delegate, as far as the subject token reaches, %s", allowance.Scopes, lasts)
	return x.checkRenewal(allowance, scopes)
}

// checkRenewal checks that the rules let the scopes outlast the first subject token, if they have to.
func (x call) checkRenewal(allowance policy.Allowance, scopes oauth.Scopes) bool {
	x.begin("renewal")
	renewable := allowance.RenewableAt(x.subject.renewal)
	lapsed := scopes.Without(renewable.Scopes)
	switch {
	case x.subject.renewal == 0:
		return true
	// With no scope asked for, renewal goes on with the renewable ones.
	case !renewable.IsZero() && (len(lapsed) == 0 || (len(x.scopes) == 0 && len(lapsed) < len(scopes))):
		return x.pass("after %s, the scopes [%s] are still renewed", x.subject.renewal, scopes.Without(lapsed))
	}
	fix := &Fix{Advice: fmt.Sprintf("No delegation lasts longer than %s: get a new subject token.", maxRenewal)}
	if x.subject.renewal <= maxRenewal {
		o := copyOf[*v1alpha1.ProtectedResource](x.explainer, x.resource.Ref)
		o.Spec.Access = append(o.Spec.Access, x.narrowestRule(o.Namespace, lapsed))
		fix = x.applyFix("If the API's owner agrees, the last rule here renews it", o)
	}
	return x.fail("NotRenewable", fix, "no rule of %s has a renewableFor of %s or more for the scopes [%s]", x.resource.Ref, x.subject.renewal, lapsed)
}

// checkAttester checks that the pod has an attestation, if the API's verifier wants one beside the token.
func (x call) checkAttester() bool {
	x.begin("attester")
	attested := func() bool {
		c := x.Catalog.View().Client(x.client.Namespace, x.client.Name)
		return c != nil && c.Workload.Attester != nil &&
			slices.ContainsFunc(x.resource.Attesters, func(a *resolve.Attester) bool { return a.Ref == c.Workload.Attester.Ref })
	}
	switch {
	case len(x.resource.Attesters) == 0:
		return true
	case x.pod == nil:
		x.undecided("%s wants an attestation with each request, which the client must get by itself", x.resource.Ref)
		return true
	case attested():
		return x.pass("%s attests the pod's key", x.client.Workload.Attester.Ref)
	}
	fix := &Fix{Advice: "The pod must get an attestation from one of them by itself."}
	for _, a := range x.resource.Attesters {
		o := copyOf[*v1alpha1.OAuthClient](x.explainer, x.client.Ref())
		o.Spec.Attesters = union([]v1alpha1.AttesterRef{{Name: v1alpha1.ObjectName(a.Ref.Name)}}, o.Spec.Attesters)
		if x.holdsWith(o, attested) {
			fix = x.applyFix("This has the agent get an attestation", o)
			break
		}
	}
	return x.fail("NotAttested", fix, "%s wants an attestation with each request, and none of its attesters vouches for the pod", x.resource.Ref)
}

// hiddenCouldAllow reports whether a refusal may be the work of a stand-in, which has no labels and asserts no profiles.
func (x call) hiddenCouldAllow(o *v1alpha1.ProtectedResource, conditions []string) bool {
	selects := slices.ContainsFunc(o.Spec.Access, func(rule v1alpha1.AccessRule) bool {
		return slices.ContainsFunc(slices.Concat(rule.Clients, rule.Subjects), func(m v1alpha1.ClientMatch) bool { return m.NamespaceSelector != nil })
	})
	if subject := x.subject.Workload; selects && subject != nil && !x.Sees(resolve.KindNamespace, subject.Client.Identity().Namespace) {
		return true
	}
	return selects && !x.Sees(resolve.KindNamespace, x.client.Namespace) || conditions != nil && !x.seesClusterObjects(x.client.Namespace)
}

// narrowestRule returns the access rule, for a resource of a namespace, that allows the request and nothing more.
func (x asker) narrowestRule(namespace string, scopes oauth.Scopes) v1alpha1.AccessRule {
	rule := v1alpha1.AccessRule{Clients: matchOnly(x.client), Scopes: scopeList(scopes), As: []v1alpha1.Role{x.role}}
	if subject := x.subject.Workload; subject != nil && subject.Client.Identity().Namespace != namespace {
		rule.Subjects = matchOnly(subject.Client)
	}
	if !x.instance {
		rule.RequireInstance = new(false)
	}
	if x.role != v1alpha1.RoleSelf && !x.signsIn() {
		rule.RenewableFor.Duration = min(x.subject.renewal, maxRenewal)
	}
	return rule
}

func matchOnly(client policy.Client) []v1alpha1.ClientMatch {
	c := client.Identity()
	if c.Namespace == "" {
		return []v1alpha1.ClientMatch{{ClientID: c.ID}}
	}
	return []v1alpha1.ClientMatch{{Namespace: v1alpha1.NamespaceName(c.Namespace), Name: v1alpha1.ObjectName(c.Name)}}
}

func scopeList(scopes oauth.Scopes) (list []v1alpha1.Scope) {
	for _, scope := range scopes {
		list = append(list, v1alpha1.Scope(scope))
	}
	return list
}
