package controllers

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// The marks on what the operator makes. Either labelManagedBy or annotationOwner makes an object its own, so the
// loss of one is drift like any other.
const (
	labelName      = "app.kubernetes.io/name"
	labelManagedBy = "app.kubernetes.io/managed-by"
	// annotationOwner is <kind>/<namespace>/<name> of the object that this one was made for.
	annotationOwner = "lanyard.dev/owner"
	// annotationOwnerUID stands in for an owner reference, which cannot cross namespaces.
	annotationOwnerUID = "lanyard.dev/owner-uid"
)

// owner is what an object is made for.
type owner struct {
	ref resolve.Ref
	// object is nil for what must outlive its owner.
	object client.Object
}

func (w owner) annotation() string { return w.ref.Kind + "/" + w.ref.Namespace + "/" + w.ref.Name }

func ownerOf(object client.Object) resolve.Ref {
	parts := strings.Split(object.GetAnnotations()[annotationOwner], "/")
	if len(parts) != 3 || parts[2] == "" {
		return resolve.Ref{}
	}
	return resolve.Ref{Kind: parts[0], Namespace: parts[1], Name: parts[2]}
}

func (w owner) owns(object client.Object) bool {
	return object.GetLabels()[labelManagedBy] == operatorName || ownerOf(object) == w.ref
}

// outlived reports whether the object was made for an earlier owner of the same name.
func (w owner) outlived(object client.Object) bool {
	uid := object.GetAnnotations()[annotationOwnerUID]
	if controller := metav1.GetControllerOf(object); controller != nil && controller.Kind == w.ref.Kind {
		uid = string(controller.UID)
	}
	return uid != "" && uid != string(w.object.GetUID())
}

func (w owner) mark(object client.Object) {
	object.SetLabels(labels.Merge(object.GetLabels(), labels.Set{labelName: "lanyard", labelManagedBy: operatorName}))
	annotations := labels.Merge(object.GetAnnotations(), labels.Set{annotationOwner: w.annotation()})
	object.SetAnnotations(annotations)
	switch {
	case w.object == nil:
	case w.ref.Namespace != "":
		annotations[annotationOwnerUID] = string(w.object.GetUID())
	default:
		others := slices.DeleteFunc(object.GetOwnerReferences(), func(r metav1.OwnerReference) bool { return r.Controller != nil && *r.Controller })
		object.SetOwnerReferences(append(others, metav1.OwnerReference{
			APIVersion: v1alpha1.GroupVersion.String(), Kind: w.ref.Kind, Name: w.ref.Name, UID: w.object.GetUID(), Controller: new(true),
		}))
	}
}

func (o *Operator) key(name string) client.ObjectKey {
	return client.ObjectKey{Namespace: o.options.Settings.Namespace, Name: name}
}

func (o *Operator) describe(object client.Object, name string) string {
	kind := reflect.TypeOf(object).Elem().Name()
	if u, ok := object.(*unstructured.Unstructured); ok {
		kind = u.GetKind()
	}
	return kind + " " + o.key(name).String()
}

func exists(object client.Object) bool { return object.GetResourceVersion() != "" }

// load reads one of the owner's objects from the API server. If there is none, it returns one to be created.
func load[T any, P pointer[T]](ctx context.Context, o *Operator, w owner, name string) (P, error) {
	object := P(new(T))
	if err := o.read(ctx, w, name, object); err != nil {
		return nil, err
	}
	return object, nil
}

func (o *Operator) read(ctx context.Context, w owner, name string, object client.Object) error {
	switch err := o.live.Get(ctx, o.key(name), object); {
	case apierrors.IsNotFound(err):
		object.SetNamespace(o.options.Settings.Namespace)
		object.SetName(name)
	case err != nil:
		return fmt.Errorf("reading %s: %w", o.describe(object, name), err)
	case !w.owns(object):
		return problemf(v1alpha1.ReasonConflict, "%s is not Lanyard's, and is left as it is; delete it, or hand it over with the label %s=%s",
			o.describe(object, name), labelManagedBy, operatorName)
	}
	return nil
}

// save edits what load returned, and writes it if that changed it. The write fails if anybody else wrote in between.
func (o *Operator) save(ctx context.Context, w owner, object client.Object, edit func() error) error {
	before := object.DeepCopyObject()
	if err := edit(); err != nil {
		return err
	}
	w.mark(object)
	var err error
	switch {
	case !exists(object):
		err = o.live.Create(ctx, object)
	case !equality.Semantic.DeepEqual(before, object):
		err = o.live.Update(ctx, object)
	default:
		return nil
	}
	what := o.describe(object, object.GetName())
	if apierrors.IsInvalid(err) {
		return problemf(v1alpha1.ReasonInvalidSpec, "the API server refuses %s: %v", what, err)
	} else if err != nil {
		return fmt.Errorf("writing %s: %w", what, err)
	}
	o.options.Log.Info("wrote an object", "object", what, "owner", w.ref.String())
	return nil
}

// ensure makes one of the owner's objects, or puts it right.
func ensure[T any, P pointer[T]](ctx context.Context, o *Operator, w owner, name string, edit func(P) error) (P, error) {
	object, err := load[T, P](ctx, o, w, name)
	if err != nil {
		return nil, err
	}
	return object, o.save(ctx, w, object, func() error { return edit(object) })
}

// remove deletes exactly the state of an object that was read.
func (o *Operator) remove(ctx context.Context, object client.Object) error {
	err := o.live.Delete(ctx, object, client.Preconditions{UID: new(object.GetUID()), ResourceVersion: new(object.GetResourceVersion())})
	return client.IgnoreNotFound(err)
}

// setAnnotations applies a user's annotations to an object that others annotate too. It notes their keys, so as to
// remove those that the user drops.
func setAnnotations(object client.Object, wanted map[string]string) {
	const applied = "lanyard.dev/applied-annotations"
	annotations := maps.Clone(object.GetAnnotations())
	for key := range strings.SplitSeq(annotations[applied], ",") {
		delete(annotations, key)
	}
	delete(annotations, applied)
	if annotations = labels.Merge(annotations, wanted); len(wanted) > 0 {
		annotations[applied] = strings.Join(slices.Sorted(maps.Keys(wanted)), ",")
	}
	object.SetAnnotations(annotations)
}
