package controllers

import (
	"context"
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/event"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/controllers/serverpod"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// The operator cannot change or delete a ClusterRoleBinding, since that right cannot be limited to its own. It holds
// patch on Secrets only so that it may grant that.
// +kubebuilder:rbac:groups=rbac.authorization.k8s.io,resources=clusterrolebindings,verbs=get;list;watch;create
// +kubebuilder:rbac:groups=rbac.authorization.k8s.io,resources=clusterroles,resourceNames=lanyard-server,verbs=bind
// +kubebuilder:rbac:namespace=lanyard-system,groups="",resources=serviceaccounts,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:namespace=lanyard-system,groups="",resources=secrets,verbs=patch

// defaultStore makes what a server needs to keep its store in the Kubernetes API: empty Secrets, and an account that
// may write those. A server that moves to another store loses the records.
type defaultStore struct {
	objects *objectStore
	cached  client.Reader
}

func (d defaultStore) sync(ctx context.Context, w owner, server *v1alpha1.AuthorizationServer) error {
	if !serverpod.HasDefaultStore(server) {
		return d.endEpoch(ctx, w)
	}
	account := serverpod.Account(server)
	subjects := serverpod.Subjects(d.objects.namespace, server)
	if _, err := ensure(ctx, d.objects, w, account, func(*corev1.ServiceAccount) {}); err != nil {
		return err
	}
	if _, err := ensure(ctx, d.objects, w, account, func(role *rbacv1.Role) { serverpod.SetStoreRole(role, server) }); err != nil {
		return err
	}
	if _, err := ensure(ctx, d.objects, w, account, func(binding *rbacv1.RoleBinding) {
		binding.RoleRef = rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "Role", Name: account}
		binding.Subjects = subjects
	}); err != nil {
		return err
	}
	if err := d.grantWatches(ctx, w, subjects); err != nil {
		return err
	}
	return d.makeSecrets(ctx, w)
}

// endEpoch deletes the Secret that holds the epoch of a default store that the server has left. That store misses the
// revocations from now on, so its tokens must not come back if the server returns to it.
func (d defaultStore) endEpoch(ctx context.Context, w owner) error {
	head := &metav1.PartialObjectMetadata{}
	head.SetGroupVersionKind(corev1.SchemeGroupVersion.WithKind("Secret"))
	name := names.StoreSecrets(w.ref.Name)[0]
	err := d.objects.live.Get(ctx, d.objects.key(name), head)
	if err == nil && metav1.IsControlledBy(head, w.object) {
		err = d.objects.live.Delete(ctx, &corev1.Secret{ObjectMeta: head.ObjectMeta}, client.Preconditions{UID: &head.UID})
	}
	if client.IgnoreNotFound(err) != nil {
		return fmt.Errorf("deleting Secret %s: %w", name, err)
	}
	return nil
}

// grantWatches binds the server's account to the ClusterRole that the chart makes for all servers.
func (d defaultStore) grantWatches(ctx context.Context, w owner, subjects []rbacv1.Subject) error {
	wanted := &rbacv1.ClusterRoleBinding{
		ObjectMeta: metav1.ObjectMeta{Name: names.Server + ":" + d.objects.namespace + ":" + w.ref.Name},
		RoleRef:    rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "ClusterRole", Name: names.Server},
		Subjects:   subjects,
	}
	var found rbacv1.ClusterRoleBinding
	switch err := d.objects.live.Get(ctx, client.ObjectKeyFromObject(wanted), &found); {
	case apierrors.IsNotFound(err):
		return d.objects.save(ctx, w, wanted, func() error { return nil })
	case err != nil:
		return fmt.Errorf("reading ClusterRoleBinding %s: %w", wanted.Name, err)
	case found.RoleRef != wanted.RoleRef || !slices.Equal(found.Subjects, subjects):
		return problemf(v1alpha1.ReasonConflict, "ClusterRoleBinding %s has been changed; delete it to have it made again", wanted.Name)
	}
	return nil
}

// makeSecrets makes the Secrets that are missing, and never touches their data. It goes by the cache where that shows
// nothing to do, since together they can be large.
func (d defaultStore) makeSecrets(ctx context.Context, w owner) error {
	for _, name := range names.StoreSecrets(w.ref.Name) {
		known := &metav1.PartialObjectMetadata{}
		known.SetGroupVersionKind(corev1.SchemeGroupVersion.WithKind("Secret"))
		if d.cached.Get(ctx, d.objects.key(name), known) == nil && metav1.IsControlledBy(known, w.object) && ownerOf(known) == w.ref &&
			known.Labels[labelStore] == w.ref.Name {
			continue
		}
		if _, err := ensure(ctx, d.objects, w, name, func(secret *corev1.Secret) {
			metav1.SetMetaDataLabel(&secret.ObjectMeta, labelStore, w.ref.Name)
		}); err != nil {
			return err
		}
	}
	return nil
}

// isNotStoreWrite keeps a server's writes to its store from waking the operator.
func isNotStoreWrite(update event.UpdateEvent) bool {
	before, after := update.ObjectOld, update.ObjectNew
	return !slices.Contains(names.StoreSecrets(ownerOf(after).Name), after.GetName()) ||
		before.GetLabels()[labelStore] != after.GetLabels()[labelStore] ||
		!equality.Semantic.DeepEqual(before.GetOwnerReferences(), after.GetOwnerReferences())
}
