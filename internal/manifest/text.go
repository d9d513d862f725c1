package manifest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const byteOrderMark = "\ufeff"

// documents splits a file into syntax trees. The error has no file name yet.
func documents(data []byte) ([]*yaml.Node, *Error) {
	text, err := plainText(data)
	if err != nil {
		return nil, err
	}
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return yamlDocuments(text)
	}
	docs, jsonErr := jsonDocuments(text)
	if jsonErr == nil {
		return docs, nil
	}
	if docs, err = yamlDocuments(text); err != nil && looksLikeJSON.Match(text) {
		return nil, jsonErr
	}
	return docs, err
}

var looksLikeJSON = regexp.MustCompile(`^\s*\{\s*"`)

func errorAt(line int, format string, args ...any) *Error {
	return &Error{Source: Source{Line: line}, Message: fmt.Sprintf(format, args...)}
}

// plainText returns UTF-8 with LF line ends and no byte order marks.
func plainText(data []byte) ([]byte, *Error) {
	if len(data) > maxFileBytes {
		return nil, errorAt(0, "larger than the limit of %d MiB", maxFileBytes>>20)
	}
	if bytes.HasPrefix(data, []byte{0xff, 0xfe}) || bytes.HasPrefix(data, []byte{0xfe, 0xff}) {
		var err error
		if data, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), data); err != nil {
			return nil, errorAt(0, "broken UTF-16: save the file as UTF-8")
		}
	}
	// Joining files leaves a mark at the start of each.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
	text = strings.ReplaceAll(strings.TrimPrefix(text, byteOrderMark), "\n"+byteOrderMark, "\n")
	line := 0
	for s := range strings.Lines(text) {
		line++
		if !utf8.ValidString(s) || strings.ContainsRune(s, 0) {
			return nil, errorAt(line, "not UTF-8 text: save the file as UTF-8")
		}
		if strings.ContainsFunc(s, func(r rune) bool { return r < ' ' && r != '\t' && r != '\n' }) {
			return nil, errorAt(line, "control characters are not allowed")
		}
	}
	return []byte(text), nil
}

func yamlDocuments(text []byte) ([]*yaml.Node, *Error) {
	var docs []*yaml.Node
	for dec := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return docs, nil
		case err != nil:
			return nil, syntaxError(text, err)
		}
		docs = append(docs, doc.Content...)
	}
}

var (
	yamlError     = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)$`)
	unknownAnchor = regexp.MustCompile(`^unknown anchor '(.*)' referenced$`)
)

func syntaxError(text []byte, err error) *Error {
	m := yamlError.FindStringSubmatch(err.Error())
	if m == nil {
		return errorAt(0, "not valid YAML")
	}
	// The only message of the parser that quotes its input, which may be a password that begins with a star.
	if anchor := unknownAnchor.FindStringSubmatch(m[2]); anchor != nil {
		before, _, _ := bytes.Cut(text, []byte("*"+anchor[1]))
		return errorAt(1+bytes.Count(before, []byte("\n")), "an alias names no anchor: quote a value that begins with *")
	}
	line, _ := strconv.Atoi(m[1])
	return errorAt(max(line, 1), "not valid YAML: %s", m[2])
}

// jsonDocuments exists because a YAML parser refuses some JSON: several values in a row, and surrogate pairs.
func jsonDocuments(text []byte) ([]*yaml.Node, *Error) {
	r := jsonReader{dec: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	r.dec.UseNumber()
	var docs []*yaml.Node
	for len(bytes.TrimSpace(text[r.offset:])) > 0 {
		doc, err := r.value(0)
		if err != nil {
			return nil, errorAt(r.line, "not valid JSON") // The cause would quote the input.
		}
		docs = append(docs, doc)
	}
	return docs, nil
}

type jsonReader struct {
	dec          *json.Decoder
	text         []byte
	offset, line int // of the end of the last token
}

func (r *jsonReader) token() (json.Token, error) {
	token, err := r.dec.Token()
	end := int(r.dec.InputOffset())
	r.line += bytes.Count(r.text[r.offset:end], []byte("\n"))
	r.offset = end
	return token, err
}

func (r *jsonReader) value(depth int) (*yaml.Node, error) {
	if depth > maxDepth {
		return nil, errors.New("nested too deeply")
	}
	token, err := r.token()
	if err != nil {
		return nil, err
	}
	n := &yaml.Node{Kind: yaml.ScalarNode, Line: r.line}
	switch token := token.(type) {
	case nil:
		n.Value = "null"
	case string:
		n.Value, n.Style = token, yaml.DoubleQuotedStyle
	case json.Delim:
		if n.Kind = yaml.SequenceNode; token == '{' {
			n.Kind = yaml.MappingNode
		}
		for r.dec.More() {
			child, err := r.value(depth + 1)
			if err != nil {
				return nil, err
			}
			n.Content = append(n.Content, child)
		}
		_, err = r.token()
	default:
		n.Value = fmt.Sprint(token)
	}
	return n, err
}
