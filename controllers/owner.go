package controllers

import (
	"cmp"
	"slices"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// The marks on what the operator makes. Either labelManagedBy or annotationOwner makes an object its own, so the
// loss of one is drift like any other.
const (
	labelName      = "app.kubernetes.io/name"
	labelManagedBy = "app.kubernetes.io/managed-by"
	// labelStore names the server whose store, or its key, is in a Secret. A backup leaves those out by it: an old store
	// would undo revocations, and an old key would lose the present store when its server next starts.
	labelStore = "lanyard.dev/store"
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
	// certificate, if set, names its Certificate, for an owner that has several.
	certificate string
	// otherKeys, unless it is zero, names a second keyring of the owner, which is then the one to work on.
	otherKeys resolve.Ref
}

// keyring names the owner's keyring.
func (w owner) keyring() resolve.Ref { return cmp.Or(w.otherKeys, w.ref) }

// certificateName names the owner's Certificate, and the Secret that cert-manager fills for it.
func (w owner) certificateName() string {
	return cmp.Or(w.certificate, names.Certificate(w.ref.Kind, w.ref.Name))
}

func (w owner) annotation() string { return w.ref.Kind + "/" + w.ref.Namespace + "/" + w.ref.Name }

// ownerOf returns what an object was made for, or the zero Ref.
func ownerOf(object client.Object) resolve.Ref {
	parts := strings.Split(object.GetAnnotations()[annotationOwner], "/")
	if len(parts) != 3 || parts[2] == "" {
		return resolve.Ref{}
	}
	return resolve.Ref{Kind: parts[0], Namespace: parts[1], Name: parts[2]}
}

// owns reports whether the operator may write the object.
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

// mark labels an object as the operator's, and ties it to its owner.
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
