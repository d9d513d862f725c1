package mcp

import (
	"bytes"
	"encoding/json"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
)

// ParamHeaderPrefix begins the name of a header that mirrors an argument (Streamable HTTP, "Custom Headers from Tool
// Parameters").
const ParamHeaderPrefix = "Mcp-Param-"

// attemptMeta are the members of _meta that say which attempt at a call this is, and so differ when it is repeated.
var attemptMeta = []string{
	"progressToken", "traceparent", "tracestate", "baggage",
	"claudecode/toolUseId",
	"vscode.conversationId", "vscode.requestId",
	"x-codex-turn-metadata", "threadId",
}

// clientMeta are the members of _meta that describe the client, in every request of revision 2026-07-28.
var clientMeta = []string{
	"io.modelcontextprotocol/protocolVersion", "io.modelcontextprotocol/clientInfo",
	"io.modelcontextprotocol/clientCapabilities", "io.modelcontextprotocol/logLevel",
}

// Extras returns all else that could change what a tool call does, beside its name and arguments: an object with the
// other members of its params, or nil if there are none. The body must be one call that Parse has accepted.
func Extras(body []byte) (json.RawMessage, error) {
	envelope, err := members(body, "params")
	if err != nil {
		return nil, err
	}
	return editMembers(envelope["params"], func(name string, value jsontext.Value) ([]byte, error) {
		switch {
		case name == "name", name == "arguments":
			return nil, nil
		case name != "_meta" || value.Kind() != '{':
			return value, nil
		}
		return editMembers(value, func(name string, value jsontext.Value) ([]byte, error) {
			if slices.Contains(attemptMeta, name) || slices.Contains(clientMeta, name) {
				return nil, nil
			}
			return value, nil
		})
	})
}

// editMembers returns an object with the values that edit gives, and without the members for which it gives nil. It
// returns nil if none is left.
func editMembers(object jsontext.Value, edit func(name string, value jsontext.Value) ([]byte, error)) ([]byte, error) {
	decoder := newDecoder(object)
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '{' {
		return nil, ErrBody
	}
	var kept [][]byte
	for decoder.PeekKind() != '}' {
		quoted, err := nextValue(decoder, object)
		if err != nil {
			return nil, err
		}
		value, err := nextValue(decoder, object)
		if err != nil {
			return nil, err
		}
		var name string
		if json.Unmarshal(quoted, &name) != nil {
			return nil, ErrBody
		}
		if value, err = edit(name, value); err != nil {
			return nil, err
		}
		if value != nil {
			kept = append(kept, slices.Concat(quoted, []byte(":"), value))
		}
	}
	if kept == nil {
		return nil, nil
	}
	return slices.Concat([]byte("{"), bytes.Join(kept, []byte(",")), []byte("}")), nil
}
