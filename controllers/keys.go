package controllers

import (
	"context"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// +kubebuilder:rbac:namespace=lanyard-system,groups="",resources=secrets,verbs=get;list;watch;create;update;delete
// +kubebuilder:rbac:namespace=lanyard-system,groups=rbac.authorization.k8s.io,resources=roles;rolebindings,verbs=get;list;watch;create;update;delete

// Reasons of the events about keys.
const (
	eventKeysCreated  = "KeysCreated"
	eventKeysRotated  = "KeysRotated"
	eventKeysReplaced = "KeysReplaced"
)

// keyKinds are the kinds of the objects that hold a keyring and let the issuer read it.
func keyKinds() []client.Object {
	return []client.Object{&corev1.Secret{}, &rbacv1.Role{}, &rbacv1.RoleBinding{}}
}

func (o *Operator) unreadable(secret *corev1.Secret, cause error, replacement string) *resolve.Problem {
	return problemf(v1alpha1.ReasonUnreadableSecret, "%s is left as it is (%v); restore it, or delete it to get %s",
		o.describe(secret, secret.Name), cause, replacement)
}

// ringStep returns a ring as it should be now, whether that is a change, and when to call again. asked is set once
// after somebody has asked for a rotation.
type ringStep func(ring keys.Ring, asked bool) (next keys.Ring, changed bool, due time.Time, err error)

// syncKeys is syncRing for keys that Lanyard makes.
func (o *Operator) syncKeys(ctx context.Context, p *pass, policy keys.Policy, jwks *string) (*corev1.Secret, error) {
	return o.syncRing(ctx, p, jwks, func(ring keys.Ring, asked bool) (keys.Ring, bool, time.Time, error) {
		if asked {
			return ring.Hasten(policy, o.options.Clock.Now())
		}
		return ring.Rotate(policy, o.options.Clock.Now())
	})
}

// syncRing stores the object's keyring as it should be now. Only once its signer can read that does it set jwks,
// a field of the object's status, since whatever is there gets used.
func (o *Operator) syncRing(ctx context.Context, p *pass, jwks *string, step ringStep) (*corev1.Secret, error) {
	secret, err := o.loadKeySecret(ctx, p.owner)
	if err == nil && secret.Annotations[names.RotateAnnotation] == names.RotateCompromised {
		secret, err = o.withdrawKeys(ctx, p, secret)
	}
	if err != nil {
		return nil, err
	}
	var ring keys.Ring
	existed, wasPublished := exists(secret), *jwks != ""
	if !existed {
		*jwks = ""
	} else if ring, err = keys.Parse(secret.Data[names.KeyringFile]); err != nil {
		return nil, o.unreadable(secret, err, "new keys")
	}
	_, asked := secret.Annotations[names.RotateAnnotation]
	ring, changed, due, err := step(ring, asked)
	if err != nil {
		return nil, fmt.Errorf("getting a key: %w", err)
	}
	if len(ring.Public()) == 0 { // The step waits for one, and has said so.
		return secret, nil
	}
	if err := o.save(ctx, p.owner, secret, func() error {
		delete(secret.Annotations, names.RotateAnnotation)
		if !changed {
			return nil
		}
		data, err := ring.Marshal()
		secret.Data = map[string][]byte{names.KeyringFile: data}
		return err
	}); err != nil {
		return nil, err
	}
	p.dueAt(due)
	o.noteKeysDue(p.ref, due)
	switch {
	case !existed && wasPublished:
		o.event(p.object, corev1.EventTypeWarning, eventKeysReplaced, "its keys were gone and have been made anew; what the old ones signed no longer verifies")
	case !existed:
		o.event(p.object, corev1.EventTypeNormal, eventKeysCreated, "its signing keys were made")
	case changed:
		o.event(p.object, corev1.EventTypeNormal, eventKeysRotated, "its signing keys, or their schedule, moved on")
	}

	if p.ref.Kind != v1alpha1.KindAuthorizationServer { // A server has its keys mounted.
		if err := o.grantToIssuer(ctx, p.owner, secret.Name); err != nil {
			return nil, err
		}
	}
	public, err := ring.JWKS()
	if err == nil {
		*jwks = public
	}
	return secret, err
}

// loadKeySecret never returns the keys of an earlier object of the same name.
func (o *Operator) loadKeySecret(ctx context.Context, w owner) (*corev1.Secret, error) {
	secret, err := load[corev1.Secret](ctx, o, w, w.ref.KeySecret())
	if err != nil || !w.outlived(secret) {
		return secret, err
	}
	if err := o.confirm(ctx, w); err != nil {
		return nil, err
	}
	return o.discard(ctx, secret)
}

// withdrawKeys discards a whole ring: whoever has read one of its keys has read the next one too.
func (o *Operator) withdrawKeys(ctx context.Context, p *pass, secret *corev1.Secret) (*corev1.Secret, error) {
	if p.ref.Kind == v1alpha1.KindClientAttester { // First, or the same key would be taken from there again.
		if err := o.dropIssuedSecret(ctx, p.owner); err != nil {
			return nil, err
		}
	}
	o.options.Log.Warn("withdrawing keys, as was asked", "owner", p.ref.String())
	return o.discard(ctx, secret)
}

// discard deletes a Secret, and returns one to be created in its place.
func (o *Operator) discard(ctx context.Context, secret *corev1.Secret) (*corev1.Secret, error) {
	return &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Namespace: secret.Namespace, Name: secret.Name}}, o.remove(ctx, secret)
}

// confirm goes before every deletion of keys. It fails unless the API server has the owner just as the cache has
// it, or lacks it too.
func (o *Operator) confirm(ctx context.Context, w owner) error {
	current := &metav1.PartialObjectMetadata{}
	current.SetGroupVersionKind(v1alpha1.GroupVersion.WithKind(w.ref.Kind))
	err := o.live.Get(ctx, requestFor(w.ref).NamespacedName, current)
	if client.IgnoreNotFound(err) != nil {
		return err
	}
	if w.object == nil && err != nil {
		return nil
	}
	if w.object != nil && current.UID == w.object.GetUID() && current.Generation == w.object.GetGeneration() {
		return nil
	}
	return apierrors.NewConflict(schema.GroupResource{Group: v1alpha1.GroupVersion.Group, Resource: w.ref.Kind}, w.ref.Name, errors.New("the cache lags"))
}

// grantToIssuer lets the issuer get one Secret.
func (o *Operator) grantToIssuer(ctx context.Context, w owner, secret string) error {
	if _, err := ensure(ctx, o, w, secret, func(role *rbacv1.Role) error {
		role.Rules = []rbacv1.PolicyRule{{APIGroups: []string{""}, Resources: []string{"secrets"}, ResourceNames: []string{secret}, Verbs: []string{"get"}}}
		return nil
	}); err != nil {
		return err
	}
	_, err := ensure(ctx, o, w, secret, func(binding *rbacv1.RoleBinding) error {
		binding.RoleRef = rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "Role", Name: secret}
		binding.Subjects = []rbacv1.Subject{{Kind: rbacv1.ServiceAccountKind, Namespace: o.options.Settings.Namespace, Name: names.Issuer}}
		return nil
	})
	return err
}

// removeKeys deletes the keys of an OAuthClient that is gone or has no more use for them. It asks the cache, since
// most clients have none; anything that arrives there later wakes the client again.
func (o *Operator) removeKeys(ctx context.Context, w owner) error {
	for _, kind := range keyKinds() {
		gvk, err := o.live.GroupVersionKindFor(kind)
		if err != nil {
			return err
		}
		object := &metav1.PartialObjectMetadata{}
		object.SetGroupVersionKind(gvk)
		if err := o.cached.Get(ctx, o.key(w.ref.KeySecret()), object); apierrors.IsNotFound(err) {
			continue
		} else if err != nil {
			return err
		}
		if err := o.confirm(ctx, w); err != nil {
			return err
		}
		if err := o.remove(ctx, object); err != nil {
			return err
		}
	}
	return nil
}
