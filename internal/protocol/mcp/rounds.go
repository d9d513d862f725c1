package mcp

import (
	"encoding/json"
	"net/http"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// roundMembers are the params that a client adds to a call when it answers a result of the type input_required
// (revision 2026-07-28, "Multi Round-Trip Requests").
var roundMembers = []string{"inputResponses", "requestState"}

// MayHaveRounds reports whether a request's header is that of a tool call of revision 2026-07-28, the first with rounds.
func MayHaveRounds(fields http.Header) bool { return fields.Get(MethodHeader) == methodCallTool }

// IsLaterRound reports whether the Extras of a call show that it answers a result of the type input_required.
func IsLaterRound(extras json.RawMessage) bool {
	found, _ := members(jsontext.Value(extras), roundMembers...)
	return len(found) > 0
}

// FirstRound returns the Extras of a call's first round, given those of any round.
func FirstRound(extras json.RawMessage) (json.RawMessage, error) {
	if extras == nil {
		return nil, nil
	}
	return editMembers(jsontext.Value(extras), func(name string, value jsontext.Value) ([]byte, error) {
		if slices.Contains(roundMembers, name) {
			return nil, nil
		}
		return value, nil
	})
}

// Resume returns the body of a later round with the id and _meta of a request that starts the same call over, so that
// the response and any progress answer that request. Each must be one call that Parse has accepted.
func Resume(later, restart []byte) ([]byte, error) {
	envelope, err := members(restart, "id", "params")
	if err != nil {
		return nil, err
	}
	params, err := members(envelope["params"], "_meta")
	if err != nil {
		return nil, err
	}
	return editMembers(later, func(name string, value jsontext.Value) ([]byte, error) {
		switch name {
		case "id":
			return envelope[name], nil
		case "params":
			return editMembers(value, func(name string, value jsontext.Value) ([]byte, error) {
				if name == "_meta" {
					return params[name], nil
				}
				return value, nil
			})
		}
		return value, nil
	})
}
