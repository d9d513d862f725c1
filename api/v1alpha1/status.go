package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Condition types. They follow kstatus: Ready is always there, the others only while they are true.
const (
	// ConditionReady is true when the object works as declared.
	ConditionReady = "Ready"
	// ConditionReconciling is true while the object waits for something that may yet arrive.
	ConditionReconciling = "Reconciling"
	// ConditionStalled is true while nothing but an edit can make the object Ready.
	ConditionStalled = "Stalled"
	// ConditionWarning is true while the object works, but perhaps not as its author expects.
	ConditionWarning = "Warning"
)

// Condition reasons.
const (
	// ReasonReconciled means that the object works as declared.
	ReasonReconciled = "Reconciled"
	// ReasonInvalidSpec means that a field has a value that cannot be used.
	ReasonInvalidSpec = "InvalidSpec"
	// ReasonNotAllowed means that an administrator's object does not permit what this one asks for.
	ReasonNotAllowed = "NotAllowed"
	// ReasonConflict means that another object holds the same identifier.
	ReasonConflict = "Conflict"
	// ReasonDependencyMissing means that an object that this one names does not exist or is not Ready.
	ReasonDependencyMissing = "DependencyMissing"
	// ReasonProgressing means that keys, certificates or pods are still being made.
	ReasonProgressing = "Progressing"
	// ReasonReconcileFailed means that a step failed and will be tried again.
	ReasonReconcileFailed = "ReconcileFailed"
	// ReasonUnreadableSecret means that stored keys cannot be read, and are left for a person to restore or delete.
	ReasonUnreadableSecret = "UnreadableSecret"
	// ReasonEphemeralStorage warns that a server's volume claim is being deleted, so that its store ends with its pod.
	ReasonEphemeralStorage = "EphemeralStorage"
	// ReasonNotEnforced warns that something declared here has no effect.
	ReasonNotEnforced = "NotEnforced"
	// ReasonPathClosed warns that requests are refused at a path below a resource's own, whose resource is gone.
	// With too many such paths, the resource is not Ready for this reason, and all its requests are refused.
	ReasonPathClosed = "PathClosed"
)

// Status is the part of status that every kind has.
type Status struct {
	// observedGeneration is the generation that this status describes, or -1 before the operator has seen the object.
	// +optional
	ObservedGeneration int64 `json:"observedGeneration,omitempty"`

	// conditions are Ready and, while they are true, Reconciling, Stalled and Warning.
	// +optional
	// +listType=map
	// +listMapKey=type
	// +kubebuilder:validation:MaxItems=8
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}
