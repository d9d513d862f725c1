package resolve

import "github.com/google/cel-go/common/types"

// Unknown says what is not known of a caller yet, when policy is asked what it could grant. A "when" whose result
// hangs on that counts as true, so nothing may be issued on such an answer.
type Unknown struct {
	Subject                     bool
	ActorSubject, ActorProfiles bool
}

// hide replaces what is unknown in the variables of a condition.
func (u Unknown) hide(subject, actor map[string]any) {
	unknown := types.NewUnknown(0, nil)
	if u.Subject {
		subject["sub"], subject["profiles"], subject["claims"] = unknown, unknown, unknown
	}
	if u.ActorSubject {
		actor["sub"] = unknown
	}
	if u.ActorProfiles {
		actor["profiles"] = unknown
	}
}
