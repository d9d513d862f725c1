package controllers

import (
	"fmt"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// The longest texts that the API server takes.
const (
	maxMessage = 32768
	maxNote    = 1024
)

func problemf(reason, format string, args ...any) *resolve.Problem {
	return &resolve.Problem{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

// stalled reports whether a problem needs a person.
func stalled(reason string) bool {
	return reason != v1alpha1.ReasonProgressing && reason != v1alpha1.ReasonReconcileFailed && reason != v1alpha1.ReasonDependencyMissing
}

// setConditions is the one place where conditions are set.
func setConditions(status *v1alpha1.Status, p *pass, now time.Time) {
	status.ObservedGeneration = p.object.GetGeneration()
	set := func(kind string, value metav1.ConditionStatus, why *resolve.Problem) {
		if why == nil {
			meta.RemoveStatusCondition(&status.Conditions, kind)
			return
		}
		meta.SetStatusCondition(&status.Conditions, metav1.Condition{
			Type: kind, Status: value, Reason: why.Reason, Message: clip(why.Message, maxMessage),
			ObservedGeneration: status.ObservedGeneration, LastTransitionTime: metav1.NewTime(now),
		})
	}
	var waiting, stuck *resolve.Problem
	switch {
	case p.problem == nil:
		set(v1alpha1.ConditionReady, metav1.ConditionTrue, &resolve.Problem{Reason: v1alpha1.ReasonReconciled, Message: p.message})
	case stalled(p.problem.Reason):
		stuck = p.problem
		set(v1alpha1.ConditionReady, metav1.ConditionFalse, stuck)
	default:
		waiting = p.problem
		set(v1alpha1.ConditionReady, metav1.ConditionFalse, waiting)
	}
	set(v1alpha1.ConditionReconciling, metav1.ConditionTrue, waiting)
	set(v1alpha1.ConditionStalled, metav1.ConditionTrue, stuck)
	set(v1alpha1.ConditionWarning, metav1.ConditionTrue, p.warning)
}

// announce emits an event for a new reason of Ready or of Warning.
func (o *Operator) announce(object client.Object, before, after *v1alpha1.Status) {
	for _, kind := range []string{v1alpha1.ConditionReady, v1alpha1.ConditionWarning} {
		was, is := meta.FindStatusCondition(before.Conditions, kind), meta.FindStatusCondition(after.Conditions, kind)
		if is == nil || (was != nil && was.Reason == is.Reason) {
			continue
		}
		severity := corev1.EventTypeWarning
		if is.Reason == v1alpha1.ReasonReconciled || is.Reason == v1alpha1.ReasonProgressing {
			severity = corev1.EventTypeNormal
		}
		o.event(object, severity, is.Reason, is.Message)
	}
}

func (o *Operator) event(object client.Object, severity, reason, note string) {
	o.events.Eventf(object, nil, severity, reason, "Reconcile", "%s", clip(note, maxNote))
}

func clip(text string, limit int) string {
	const more = "..."
	if len(text) > limit {
		text = text[:limit-len(more)] + more
	}
	return strings.ToValidUTF8(text, "")
}
