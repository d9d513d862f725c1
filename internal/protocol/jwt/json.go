package jwt

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	josejson "github.com/go-jose/go-jose/v4/json"
)

// MaxDepth is the deepest nesting of JSON that is read.
const MaxDepth = 32

// Causes of a refusal by DecodeJSON.
var (
	ErrTooDeep = fmt.Errorf("JSON is nested deeper than the limit of %d", MaxDepth)
	ErrJSON    = errors.New("not a JSON object with unique members")
)

// DecodeJSON reads a JSON object that somebody else wrote. Unlike encoding/json it matches names by exact case and
// refuses a repeated one, so that no other parser can read the same bytes differently (RFC 7519, section 4).
func DecodeJSON(data []byte, into any) error {
	if members, plain := plainObject(string(data), make([]member, 0, plainMembers)); plain && decodePlainObject(members, into) {
		return nil
	}
	return decodeFully(data, into)
}

// DecodeText is json.Unmarshal for a string.
func DecodeText(data []byte, into *string) error {
	if text := string(data); len(text) > 0 && plainString(text) == len(text) {
		*into = text[1 : len(text)-1]
		return nil
	}
	return json.Unmarshal(data, into)
}

func decodeFully(data []byte, into any) error {
	if err := checkShape(data); err != nil {
		return err
	}
	err := josejson.Unmarshal(data, into)
	if _, ok := errors.AsType[*josejson.SyntaxError](err); ok {
		return ErrJSON // Its text would quote the input.
	}
	if e, ok := errors.AsType[*josejson.UnmarshalTypeError](err); ok {
		found, _, _ := strings.Cut(e.Value, " ") // A number's digits follow its type.
		return fmt.Errorf("%w of the right types: found %s for %s", ErrJSON, found, e.Type.Kind())
	}
	if err != nil && strings.HasPrefix(err.Error(), "json: duplicate key") { // It has no type, and quotes the name.
		return fmt.Errorf("%w: a name is repeated", ErrJSON)
	}
	return err
}

func checkShape(data []byte) error {
	if !utf8.Valid(data) {
		return fmt.Errorf("%w: invalid UTF-8", ErrJSON)
	}
	depth, opened, quoted := 0, false, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case !opened && c != '{':
			if c != ' ' && c != '\t' && c != '\r' && c != '\n' {
				return ErrJSON
			}
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			opened = true
			if depth++; depth > MaxDepth {
				return ErrTooDeep
			}
		case c == '}' || c == ']':
			depth--
		}
	}
	if !opened {
		return ErrJSON
	}
	return nil
}
