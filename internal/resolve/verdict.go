package resolve

import (
	"fmt"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/types"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// KindNamespace is the one kind in a Catalog that is not Lanyard's.
const KindNamespace = "Namespace"

// Ref names an object.
type Ref struct{ Kind, Namespace, Name string }

func (r Ref) String() string {
	if r.Namespace == "" {
		return r.Kind + " " + r.Name
	}
	return r.Kind + " " + r.Namespace + "/" + r.Name
}

// KeySecret names the Secret that holds the object's keys.
func (r Ref) KeySecret() string { return names.KeySecret(r.Kind, r.Namespace, r.Name) }

// Problem is a condition's reason, with a message that says what to change.
type Problem struct{ Reason, Message string }

func (p *Problem) Error() string { return p.Message }

// Stalled reports whether it takes an edit to mend, rather than the arrival of another object.
func (p *Problem) Stalled() bool { return p.Reason != v1alpha1.ReasonDependencyMissing }

// Verdict is what a Catalog makes of one object.
type Verdict struct {
	// UID and Generation tell which state of the object was judged.
	UID        types.UID
	Generation int64
	// Problem is nil if the object is in order.
	Problem *Problem
	// Warning tells of something that works, but perhaps not as expected.
	Warning *Problem
}

func problem(reason, format string, args ...any) *Problem {
	return &Problem{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

func invalid(field string, err error) *Problem {
	return problem(v1alpha1.ReasonInvalidSpec, "%s: %v", field, err)
}

// absent explains why a cluster-scoped object that field names cannot be used.
func absent(field, kind, name string, exists bool) *Problem {
	if exists {
		return problem(v1alpha1.ReasonDependencyMissing, "%s: %s %s is not Ready; its status says why", field, kind, name)
	}
	return problem(v1alpha1.ReasonDependencyMissing, "%s: there is no %s %s; create it, or name another", field, kind, name)
}

// selector reads an optional label selector, which selects everything when left out and nothing when invalid.
func selector(field string, s *metav1.LabelSelector) (labels.Selector, *Problem) {
	if s == nil {
		return labels.Everything(), nil
	}
	parsed, err := metav1.LabelSelectorAsSelector(s)
	if err != nil {
		return labels.Nothing(), invalid(field, err)
	}
	return parsed, nil
}

// older orders rival claims: the first to be created wins, and names break a tie.
func older(a, b metav1.Object) bool {
	if at, bt := a.GetCreationTimestamp(), b.GetCreationTimestamp(); !at.Equal(&bt) {
		return at.Before(&bt)
	}
	return a.GetNamespace()+"/"+a.GetName() < b.GetNamespace()+"/"+b.GetName()
}
