// Package doctor examines an installation through the API server. It changes nothing.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/cli/terminal"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// Severity is how much a finding matters.
type Severity string

// The severities.
const (
	OK      Severity = "ok"
	Warning Severity = "warning"
	Failed  Severity = "failed"
	// Unknown means that the reader may not look.
	Unknown Severity = "unknown"
)

// Finding is one outcome of a check. Unless it is OK, it has advice on what to do.
type Finding struct {
	Check    string   `json:"check"`
	Severity Severity `json:"result"`
	Message  string   `json:"message"`
	Advice   string   `json:"advice,omitempty"`
}

// Report has at least one finding for each check that was made.
type Report struct {
	// Result is Failed or else Unknown if any finding is, and otherwise OK.
	Result   Severity  `json:"result"`
	Findings []Finding `json:"findings"`
}

// examiner runs the checks against one cluster, and collects their findings.
type examiner struct {
	Report
	client.Client
	dial     Dialer
	now      time.Time
	snapshot *snapshot.Snapshot
	// namespace is Lanyard's own.
	namespace string
	// scope, if set, is the only namespace whose objects and pods are examined.
	scope string
	check string
}

// Examine makes every check. Settings that are empty are discovered. A namespace that has the operator is taken for
// Lanyard's own, and any other limits the checks of objects and pods to itself.
func Examine(ctx context.Context, c client.Client, dial Dialer, settings resolve.Settings, namespace string, now time.Time) (Report, error) {
	e := &examiner{Report: Report{Result: OK}, Client: c, dial: dial, now: now, scope: namespace, check: "crds"}
	if namespace != "" && settings.Namespace == "" {
		var operators appsv1.DeploymentList
		if err := c.List(ctx, &operators, snapshot.RoleLabels("operator"), client.InNamespace(namespace)); err != nil && !apierrors.IsForbidden(err) {
			return Report{}, err
		}
		if len(operators.Items) > 0 {
			settings.Namespace = namespace
		}
	}
	var namespaces []string
	if namespace != "" {
		namespaces = []string{namespace}
	}
	var err error
	if e.snapshot, err = snapshot.FromCluster(ctx, c, settings, namespaces...); errors.Is(err, snapshot.ErrNotInstalled) {
		e.record(Failed, "Install the chart, or choose another --context.", "the cluster lacks Lanyard's CRDs")
		return e.Report, nil
	} else if err != nil {
		return Report{}, err
	}
	e.namespace = e.snapshot.Catalog.Settings().Namespace
	if e.scope == e.namespace {
		e.scope = ""
	}
	for _, check := range []struct {
		name, success string
		run           func(context.Context) error
	}{
		{"crds", "the CRDs have every field that this program knows", e.checkCRDs},
		{"operator", "the operator is available in " + e.namespace, e.checkDeployment("operator", "no key or certificate is renewed and no status written")},
		{"issuer", "the issuer is available", e.checkDeployment("issuer", "no pod gets a new token and no proxy can call a host that is new to it")},
		{"agents", "every agent is ready and registered with its kubelet", e.checkAgents},
		{"pods", "none of Lanyard's pods is stuck", e.checkPods},
		{"identity", "the identity URL is " + e.snapshot.Catalog.Settings().IdentityURL, e.checkIdentity},
		{"certificates", "the CA and the serving certificates are valid", e.checkCertificates},
		{"objects", "every object is Ready", e.checkObjects},
		{"serving", "no resource is known to lack a port or a verifier", e.checkServing},
		{"proxies", "no running pod's proxy reports a problem", e.checkProxies},
	} {
		before := len(e.Findings)
		e.check = check.name
		switch err := check.run(ctx); {
		case apierrors.IsForbidden(err):
			e.record(Unknown, "Ask an administrator to run this.", "%v", err)
		case err != nil:
			return Report{}, fmt.Errorf("checking the %s: %w", check.name, err)
		case len(e.Findings) == before:
			e.record(OK, "", "%s", check.success)
		}
	}
	return e.Report, nil
}

// record adds a finding to the current check.
func (e *examiner) record(severity Severity, advice, format string, args ...any) {
	e.Findings = append(e.Findings, Finding{Check: e.check, Severity: severity, Message: fmt.Sprintf(format, args...), Advice: advice})
	if order := []Severity{OK, Unknown, Failed}; slices.Index(order, severity) > slices.Index(order, e.Result) {
		e.Result = severity
	}
}

// refsInScope returns the objects of a kind, without those of the namespaces that are not examined.
func (e *examiner) refsInScope(kind string) []resolve.Ref {
	return slices.DeleteFunc(e.snapshot.Refs(kind), func(ref resolve.Ref) bool {
		return e.scope != "" && ref.Namespace != "" && ref.Namespace != e.scope
	})
}

// get reports whether an object of Lanyard's namespace exists.
func (e *examiner) get(ctx context.Context, name string, into client.Object) (bool, error) {
	err := e.Get(ctx, client.ObjectKey{Namespace: e.namespace, Name: name}, into)
	return err == nil, client.IgnoreNotFound(err)
}

// Text formats the report for a terminal.
func (r Report) Text() string {
	var out terminal.Text
	marks := map[Severity]string{OK: "ok", Warning: "warn", Failed: "FAIL", Unknown: "?"}
	for _, f := range r.Findings {
		out.Linef("%-4s  %-12s  %s", marks[f.Severity], f.Check, f.Message)
		if f.Advice != "" {
			out.Linef("%20s%s", "", f.Advice)
		}
	}
	return out.String()
}
