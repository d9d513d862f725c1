package manifest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const maxErrors = 100

type parser struct {
	expander
	objects []Object
	errs    Errors
	seen    map[string]Source // by Object.String
}

func (p *parser) full() bool { return len(p.errs) > maxErrors }

func (p *parser) fail(file, object string, err *Error) {
	if p.full() {
		return
	}
	if len(p.errs) == maxErrors {
		object, err = "", errorAt(0, "stopped after %d errors", maxErrors)
	}
	err.File, err.Object, err.Field, err.Message = file, shorten(object), shorten(err.Field), shorten(err.Message)
	p.errs = append(p.errs, err)
}

func (p *parser) failFields(file, object string, n *yaml.Node, faults ...fault) {
	var errs Errors
	for _, f := range faults[:min(len(faults), maxErrors+1)] {
		errs = append(errs, &Error{Source: Source{Line: lineOf(n, f.field)}, Field: f.field, Message: f.message})
	}
	slices.SortFunc(errs, func(a, b *Error) int {
		return cmp.Or(a.Line-b.Line, cmp.Compare(a.Field, b.Field), cmp.Compare(a.Message, b.Message))
	})
	for _, err := range errs {
		p.fail(file, object, err)
	}
}

func (p *parser) file(f File) {
	if p.full() {
		return
	}
	docs, err := documents(f.Data)
	if err != nil {
		p.fail(f.Name, "", err)
	}
	for _, doc := range docs {
		otherYAML := child(doc, "kind") == nil && child(doc, "metadata") == nil && child(doc, "spec") == nil
		if doc.ShortTag() != "!!null" && (!f.InFolder || !otherYAML) {
			p.document(f.Name, doc, metav1.TypeMeta{}, 0)
		}
	}
}

// document reads one object or list. The items of a typed list, such as a PodList, may leave their type implied.
func (p *parser) document(file string, n *yaml.Node, implied metav1.TypeMeta, depth int) {
	if p.full() {
		return
	}
	p.object = 0
	if err := p.spend(n, depth); err != nil {
		p.fail(file, "", err)
		return
	}
	if n = target(n); n.Kind != yaml.MappingNode {
		p.fail(file, "", errorAt(n.Line, "not a Kubernetes object: expected apiVersion, kind and metadata"))
		return
	}
	// Without "---" between them, two objects read as the first, which might be skipped with the second inside it.
	if err := repeatedKey(n, "apiVersion", "kind"); err != nil {
		p.fail(file, "", err)
		return
	}
	apiVersion := cmp.Or(childText(n, "apiVersion"), implied.APIVersion)
	name := cmp.Or(childText(n, "kind"), implied.Kind)
	switch items := child(n, "items"); {
	case name == "":
		p.failFields(file, "", n, fault{"kind", "Required value"})
	case name == "Kustomization" && apiVersion == "": // kustomize lets its own file leave it out.
	case apiVersion == "":
		p.failFields(file, "", n, fault{"apiVersion", "Required value"})
	case name == "List" || strings.HasSuffix(name, "List") && items != nil:
		if depth > 0 {
			p.fail(file, "", errorAt(n.Line, "a list cannot hold a list"))
			return
		}
		p.list(file, n, metav1.TypeMeta{APIVersion: apiVersion, Kind: strings.TrimSuffix(name, "List")})
	case name == "Secret" && child(n, "sops") != nil: // Its values cannot be read until it is decrypted.
	default:
		if k, f := lookup(apiVersion, name); f != nil {
			p.failFields(file, "", n, *f)
		} else if k != nil {
			p.known(file, n, k)
		}
	}
}

func repeatedKey(n *yaml.Node, keys ...string) *Error {
	lines := map[string]int{}
	for i := 0; i < len(n.Content); i += 2 {
		k := n.Content[i]
		if first, ok := lines[k.Value]; ok {
			err := errorAt(k.Line, "duplicate field, first on line %d: is a --- missing between two objects?", first)
			err.Field = k.Value
			return err
		}
		if slices.Contains(keys, k.Value) {
			lines[k.Value] = k.Line
		}
	}
	return nil
}

func (p *parser) list(file string, n *yaml.Node, implied metav1.TypeMeta) {
	items := child(n, "items")
	if err := repeatedKey(n, "items"); err != nil {
		p.fail(file, "", err)
		return
	}
	if items == nil || items.Kind != yaml.SequenceNode && items.ShortTag() != "!!null" {
		p.failFields(file, "", n, fault{"items", "must be a list of objects"})
		return
	}
	if implied.Kind == "" {
		implied.APIVersion = ""
	}
	for _, item := range items.Content {
		p.document(file, item, implied, 1)
	}
}

func (p *parser) known(file string, n *yaml.Node, k *kind) {
	meta, namespace := child(n, "metadata"), ""
	if k.namespaced {
		namespace = cmp.Or(childText(meta, "namespace"), metav1.NamespaceDefault)
	}
	what := k.Kind
	if name := childText(meta, "name"); name != "" {
		what = describe(k.Kind, namespace, name)
	}
	content, err := p.expand(n)
	if err != nil {
		if k.Kind == "Secret" { // A value that is quoted wrongly reads as keys.
			err.Field, _, _ = strings.Cut(err.Field, ".")
		}
		p.fail(file, what, err)
		return
	}
	obj, faults := k.admit(content)
	if len(faults) > 0 {
		p.failFields(file, what, n, faults...)
		return
	}
	obj.Source, obj.node = Source{File: file, Line: n.Line}, n
	if first, ok := p.seen[obj.String()]; ok {
		p.failFields(file, what, n, fault{"metadata.name", fmt.Sprintf("declared twice, first at %s", first)})
		return
	}
	p.seen[obj.String()] = obj.Source
	p.objects = append(p.objects, obj)
}
