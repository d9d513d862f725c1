package jwt

import (
	textencoding "encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// This file is the fast path for claims. Like fast.go it refuses nothing: it fills in what go-jose's decoder would, or
// reports false and leaves the text to that.

func decodePlainObject(members []member, into any) bool {
	switch into.(type) {
	case json.Unmarshaler, textencoding.TextUnmarshaler:
		return false
	}
	v := reflect.ValueOf(into)
	return v.Kind() == reflect.Pointer && !v.IsNil() && decodePlainMembers(members, v.Elem())
}

// decodePlain takes a value that plainValue has passed.
func decodePlain(text string, v reflect.Value) bool {
	switch into := v.Addr().Interface().(type) {
	case json.Unmarshaler:
		return v.Type().Name() != "" && into.UnmarshalJSON([]byte(text)) == nil // go-jose asks only a named type.
	case textencoding.TextUnmarshaler:
		return false
	}
	switch kind := v.Kind(); {
	case kind == reflect.String && text[0] == '"':
		v.SetString(strings.Clone(text[1 : len(text)-1])) // Or whoever keeps one claim would keep them all.
	case kind == reflect.Bool && text == "true":
		v.SetBool(true)
	case kind == reflect.Int || kind == reflect.Int64:
		n, err := strconv.ParseInt(text, 10, v.Type().Bits())
		if err != nil {
			return false
		}
		v.SetInt(n)
	case kind == reflect.Pointer && v.IsNil():
		v.Set(reflect.New(v.Type().Elem()))
		return decodePlain(text, v.Elem())
	case kind == reflect.Slice && v.IsNil() && text[0] == '[':
		return decodePlainList(text, v)
	default:
		members, ok := plainObject(text, make([]member, 0, plainMembers))
		return ok && decodePlainMembers(members, v)
	}
	return true
}

func decodePlainList(text string, v reflect.Value) bool {
	for rest := text[1:]; rest != ""; {
		end, n := plainValue(rest, plainDepth), v.Len()
		v.Grow(1)
		v.SetLen(n + 1)
		if !decodePlain(rest[:end], v.Index(n)) {
			return false
		}
		rest = rest[end+1:] // Past the comma or the bracket.
	}
	return true
}

func decodePlainMembers(members []member, v reflect.Value) bool {
	switch {
	case v.Kind() == reflect.Struct:
		fields := fieldsOf(v.Type())
		return fields != nil && !slices.ContainsFunc(members, func(m member) bool {
			index := fields[m.name]
			return index != nil && !decodePlain(m.value, v.FieldByIndex(index))
		})
	case v.Kind() != reflect.Map || v.Type().Key() != reflect.TypeFor[string]():
		return false
	case v.IsNil():
		v.Set(reflect.MakeMapWithSize(v.Type(), len(members)))
	}
	for _, m := range members {
		value := reflect.New(v.Type().Elem()).Elem()
		if !decodePlain(m.value, value) {
			return false
		}
		v.SetMapIndex(reflect.ValueOf(strings.Clone(m.name)), value)
	}
	return true
}

// fields has the index of each field of a struct, by its name in JSON.
type fields map[string][]int

var knownFields sync.Map // of fields, by reflect.Type

// fieldsOf returns nil unless each exported field has a tag with a name of its own, or is an embedded struct.
func fieldsOf(t reflect.Type) fields {
	if known, ok := knownFields.Load(t); ok {
		return known.(fields)
	}
	found := fields{}
	if !found.add(t, nil) {
		found = nil
	}
	knownFields.Store(t, found)
	return found
}

func (f fields) add(t reflect.Type, prefix []int) bool {
	for field := range t.Fields() {
		tag, tagged := field.Tag.Lookup("json")
		name, option, _ := strings.Cut(tag, ",")
		switch index := slices.Concat(prefix, field.Index); {
		case tag == "-" || (!field.Anonymous && !field.IsExported()):
		case field.Anonymous:
			if tagged || field.Type.Kind() != reflect.Struct || !f.add(field.Type, index) {
				return false
			}
		case name == "" || f[name] != nil || (option != "" && option != "omitempty" && option != "omitzero"):
			return false
		default:
			f[name] = index
		}
	}
	return true
}
