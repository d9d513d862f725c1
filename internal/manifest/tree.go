package manifest

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

const (
	maxDepth = 100
	// maxObjectBytes is the API server's limit on a request. It counts aliases as what they expand to.
	maxObjectBytes = 3 << 20
)

// expander turns syntax trees into JSON values, as kubectl does before it sends them.
type expander struct {
	object int // bytes in the current object
	total  int // bytes in all objects
}

func (x *expander) expand(n *yaml.Node) (map[string]any, *Error) {
	x.object = 0
	return x.mapping(n, nil, 0)
}

func (x *expander) spend(n *yaml.Node, depth int) *Error {
	x.object += len(n.Value) + 2
	x.total += len(n.Value) + 2
	switch {
	case depth > maxDepth:
		return errorAt(n.Line, "nested deeper than the limit of %d levels", maxDepth)
	case x.object > maxObjectBytes:
		return errorAt(n.Line, "the object is larger than the limit of %d MiB", maxObjectBytes>>20)
	case x.total > maxTotalBytes:
		return errorAt(n.Line, "the objects together are larger than the limit of %d MiB", maxTotalBytes>>20)
	}
	return nil
}

func faultAt(n *yaml.Node, path *field.Path, format string, args ...any) *Error {
	err := errorAt(n.Line, format, args...)
	if path != nil {
		err.Field = path.String()
	}
	return err
}

func (x *expander) value(n *yaml.Node, path *field.Path, depth int) (any, *Error) {
	n = target(n)
	if n.Kind == yaml.MappingNode {
		return x.mapping(n, path, depth)
	}
	if err := x.spend(n, depth); err != nil {
		return nil, err
	}
	if n.Kind == yaml.ScalarNode {
		return scalar(n, path)
	}
	list := make([]any, len(n.Content))
	for i, item := range n.Content {
		var err *Error
		if list[i], err = x.value(item, path.Index(i), depth+1); err != nil {
			return nil, err
		}
	}
	return list, nil
}

func (x *expander) mapping(n *yaml.Node, path *field.Path, depth int) (map[string]any, *Error) {
	if err := x.spend(n, depth); err != nil {
		return nil, err
	}
	out := map[string]any{}
	lines := map[string]int{}
	for i := 0; i+1 < len(n.Content); i += 2 {
		k, v := target(n.Content[i]), n.Content[i+1]
		if k.Kind != yaml.ScalarNode {
			return nil, faultAt(k, path, "a key must be text: if this is a template, render it first")
		}
		if k.ShortTag() == "!!merge" {
			if err := x.merge(out, lines, target(v), path, depth+1); err != nil {
				return nil, err
			}
			continue
		}
		keyValue, err := x.value(k, path, depth+1)
		if err != nil {
			return nil, err
		}
		key := fmt.Sprint(keyValue)
		if first, ok := lines[key]; ok {
			return nil, faultAt(k, path.Child(key), "duplicate field, first on line %d", first)
		}
		lines[key] = k.Line
		if out[key], err = x.value(v, path.Child(key), depth+1); err != nil {
			return nil, err
		}
	}
	return out, nil
}

// merge applies a "<<" key. The earlier of several mappings wins.
func (x *expander) merge(into map[string]any, lines map[string]int, n *yaml.Node, path *field.Path, depth int) *Error {
	sources := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		sources = n.Content
	}
	for _, source := range sources {
		if source = target(source); source.Kind != yaml.MappingNode {
			return faultAt(source, path, "<< takes a mapping or a list of them")
		}
		fields, err := x.mapping(source, path, depth)
		if err != nil {
			return err
		}
		for key, value := range fields {
			if line, ok := lines[key]; ok {
				// YAML lets the field win and kubectl the merge, so neither reading is safe.
				return faultAt(&yaml.Node{Line: line}, path.Child(key), "a later << sets this field too: put << first")
			}
			if _, ok := into[key]; !ok {
				into[key] = value
			}
		}
	}
	return nil
}

// oldBooleans are booleans in YAML 1.1, which kubectl reads.
var oldBooleans = map[string]bool{
	"y": true, "Y": true, "yes": true, "Yes": true, "YES": true, "on": true, "On": true, "ON": true,
	"n": false, "N": false, "no": false, "No": false, "NO": false, "off": false, "Off": false, "OFF": false,
}

func scalar(n *yaml.Node, path *field.Path) (any, *Error) {
	if b, ok := oldBooleans[n.Value]; ok && n.Style == 0 {
		return b, nil
	}
	if tag := n.ShortTag(); tag == "!!str" || tag == "!!timestamp" {
		return n.Value, nil
	}
	var value any
	if n.Decode(&value) != nil {
		return nil, faultAt(n, path, "the value does not fit its tag")
	}
	switch v := value.(type) {
	case int:
		return int64(v), nil
	case uint64:
		return float64(v), nil
	case float64:
		if math.IsInf(v, 0) || math.IsNaN(v) {
			return nil, faultAt(n, path, "not a number that JSON can hold")
		}
		if v == math.Trunc(v) && math.Abs(v) < 1<<53 {
			return int64(v), nil
		}
	}
	return value, nil
}

func target(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// child returns the value of a mapping's key, or nil. It looks through "<<", within a bound on the work.
func child(n *yaml.Node, key string) *yaml.Node {
	queue := []*yaml.Node{n}
	for visited := 0; visited < len(queue) && visited < maxDepth; visited++ {
		if queue[visited] == nil {
			continue
		}
		m := target(queue[visited])
		if m.Kind == yaml.SequenceNode && visited > 0 {
			queue = append(queue, m.Content...)
		}
		for i := 0; m.Kind == yaml.MappingNode && i+1 < len(m.Content); i += 2 {
			if k := target(m.Content[i]); k.Value == key {
				return target(m.Content[i+1])
			} else if k.Value == "<<" {
				queue = append(queue, m.Content[i+1])
			}
		}
	}
	return nil
}

func childText(n *yaml.Node, key string) string {
	if c := child(n, key); c != nil && c.ShortTag() != "!!null" {
		return c.Value
	}
	return ""
}

// lineOf returns the line of the field at path ("spec.access[0].scopes", "data[tls.crt]"), or else that of its
// nearest ancestor that is written.
func lineOf(n *yaml.Node, path string) int {
	line := n.Line
	for path != "" {
		n = target(n)
		path = strings.TrimPrefix(path, ".")
		var next *yaml.Node
		rest := path
		for i, c := range n.Content {
			name, value := strconv.Itoa(i), c
			if n.Kind == yaml.MappingNode {
				if i%2 == 1 {
					continue
				}
				name, value = c.Value, n.Content[i+1]
			}
			// Keys may hold dots, so the longest match wins.
			if after, ok := cutStep(path, name); ok && len(after) < len(rest) {
				next, rest, line = value, after, c.Line
			}
		}
		if next == nil {
			break
		}
		n, path = next, rest
	}
	return line
}

func cutStep(path, name string) (string, bool) {
	if rest, ok := strings.CutPrefix(path, "["+name+"]"); ok {
		return rest, true
	}
	rest, ok := strings.CutPrefix(path, name)
	return rest, ok && (rest == "" || rest[0] == '.' || rest[0] == '[')
}
