package mcp

import "encoding/json"

// toolError is the response to a tool call that did not succeed.
type toolError[T any] struct {
	Version string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  toolResult[T]   `json:"result"`
}

type toolResult[T any] struct {
	// Type is required by revision 2026-07-28, and ignored by earlier ones.
	Type    string        `json:"resultType"`
	Content []textContent `json:"content"`
	IsError bool          `json:"isError"`
	Meta    T             `json:"_meta"`
}

type textContent struct {
	Type string `json:"type"`
	Text string `json:"text"`
}

// ToolError returns the response that ends the tool call with an ID. Clients of every revision show its text to their
// model, which they do not do for an HTTP error. meta is for programs.
func ToolError[T any](id json.RawMessage, text string, meta T) ([]byte, error) {
	result := toolResult[T]{Type: "complete", Content: []textContent{{Type: "text", Text: text}}, IsError: true, Meta: meta}
	return json.Marshal(toolError[T]{Version: "2.0", ID: id, Result: result})
}

// ToolErrorMeta returns the meta of a response such as ToolError gives, and the zero value for any other.
func ToolErrorMeta[T any](response []byte) (meta T) {
	var parsed toolError[T]
	if json.Unmarshal(response, &parsed) != nil || !parsed.Result.IsError {
		return meta
	}
	return parsed.Result.Meta
}
