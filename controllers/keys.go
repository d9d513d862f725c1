package controllers

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/utils/clock"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/controllers/certs"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/names"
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

// keyrings keeps the Secrets that hold signing keys.
type keyrings struct {
	objects  *objectStore
	cached   client.Reader
	events   recorder
	schedule *keySchedule
	clock    clock.PassiveClock
	log      *slog.Logger
}

// ringUpdate is a keyring as it should be now, whether that is a change, and when it is next due.
type ringUpdate struct {
	ring    keys.Ring
	changed bool
	due     time.Time
}

// ringStep moves a keyring on. requested is set once after somebody has asked for a rotation.
type ringStep func(ring keys.Ring, requested bool) (ringUpdate, outcome)

// keyStatus describes a stored keyring. It is valid even if the step failed.
type keyStatus struct {
	// jwks is what the owner's status should publish. Whatever is there gets used, so it has new keys only once their
	// signer can read them.
	jwks string
	// secretUID lasts through rotations, and changes when the keys are replaced outright.
	secretUID types.UID
}

// rotate is sync for keys that Lanyard makes.
func (k keyrings) rotate(ctx context.Context, w owner, published string, policy keys.Policy) (keyStatus, outcome) {
	return k.sync(ctx, w, published, func(ring keys.Ring, requested bool) (ringUpdate, outcome) {
		advance := ring.Rotate
		if requested {
			advance = ring.Hasten
		}
		next, changed, due, err := advance(policy, k.clock.Now())
		return ringUpdate{ring: next, changed: changed, due: due}, failed(err)
	})
}

// sync stores the owner's keyring as step says. published is the JWKS in the owner's status.
func (k keyrings) sync(ctx context.Context, w owner, published string, step ringStep) (keyStatus, outcome) {
	status := keyStatus{jwks: published}
	secret, err := k.loadSecret(ctx, w)
	if err != nil {
		return status, failed(err)
	}
	var ring keys.Ring
	if !exists(secret) {
		status.jwks = ""
	} else if ring, err = keys.Parse(secret.Data[names.KeyringFile]); err != nil {
		return status, failed(unreadable(secret, err, "new keys"))
	}
	update, out := step(ring, certs.RotationRequested(secret))
	if out.err != nil {
		out.err = fmt.Errorf("getting a key: %w", out.err)
		return status, out
	}
	if len(update.ring.Public()) == 0 { // The step waits for a key, and has said so.
		return status, out
	}
	if err := k.store(ctx, w, secret, update, published != ""); err != nil {
		return status, out.and(failed(err))
	}
	out = out.and(outcome{due: update.due})
	if w.ref.Kind != v1alpha1.KindAuthorizationServer { // A server has its keys mounted.
		if err := grantToIssuer(ctx, k.objects, w, secret.Name); err != nil {
			return status, out.and(failed(err))
		}
	}
	jwks, err := update.ring.JWKS()
	if err != nil {
		return status, out.and(failed(err))
	}
	return keyStatus{jwks: jwks, secretUID: secret.UID}, out
}

// store writes a keyring to its Secret, and emits an event if that is news.
func (k keyrings) store(ctx context.Context, w owner, secret *corev1.Secret, update ringUpdate, wasPublished bool) error {
	existed := exists(secret)
	if err := k.objects.save(ctx, w, secret, func() error {
		delete(secret.Annotations, names.RotateAnnotation)
		if !update.changed {
			return nil
		}
		data, err := update.ring.Marshal()
		secret.Data = map[string][]byte{names.KeyringFile: data}
		return err
	}); err != nil {
		return err
	}
	k.schedule.set(w.keyring(), update.due)
	switch {
	case !existed && wasPublished:
		k.events.emit(w.object, corev1.EventTypeWarning, eventKeysReplaced, "its keys were gone and have been made anew; what the old ones signed no longer verifies")
	case !existed:
		k.events.emit(w.object, corev1.EventTypeNormal, eventKeysCreated, "its signing keys were made")
	case update.changed:
		k.events.emit(w.object, corev1.EventTypeNormal, eventKeysRotated, "its signing keys, or their schedule, moved on")
	}
	return nil
}

// loadSecret reads the owner's key Secret. It discards the keys of an earlier object of the same name, and a ring
// that is marked as compromised: whoever has read one of its keys has read the next one too.
func (k keyrings) loadSecret(ctx context.Context, w owner) (*corev1.Secret, error) {
	secret, err := load[corev1.Secret](ctx, k.objects, w, w.keyring().KeySecret())
	switch {
	case err != nil:
	case w.outlived(secret):
		err = k.objects.confirmOwner(ctx, w)
	case secret.Annotations[names.RotateAnnotation] == names.RotateCompromised:
		k.log.Warn("withdrawing keys, as was asked", "owner", w.ref.String())
		if w.ref.Kind == v1alpha1.KindClientAttester { // First, or the same key would be taken from cert-manager again.
			err = dropIssuedSecret(ctx, k.objects, w)
		}
	default:
		return secret, nil
	}
	if err != nil {
		return nil, err
	}
	return k.objects.discard(ctx, secret)
}

// syncStorageSecret makes the secret that encrypts a server's records, and returns the UID of its Secret. It is kept
// apart from the keyring, since records must outlast keys that are replaced, and an earlier release rewrites that Secret.
func (k keyrings) syncStorageSecret(ctx context.Context, w owner) (types.UID, error) {
	secret, err := load[corev1.Secret](ctx, k.objects, w, names.ServerStorageSecret(w.ref.Name))
	if err != nil {
		return "", err
	}
	err = k.objects.save(ctx, w, secret, func() error {
		metav1.SetMetaDataLabel(&secret.ObjectMeta, labelStore, w.ref.Name)
		if !exists(secret) {
			secret.Data = map[string][]byte{names.StorageSecretFile: keys.NewSecret().Marshal()}
		}
		if _, err := keys.ParseSecret(secret.Data[names.StorageSecretFile]); err != nil {
			return unreadable(secret, err, "a new one, which opens none of the records in the Kubernetes API")
		}
		return nil
	})
	return secret.UID, err
}

// grantToIssuer lets the issuer get one Secret.
func grantToIssuer(ctx context.Context, objects *objectStore, w owner, secret string) error {
	if _, err := ensure(ctx, objects, w, secret, func(role *rbacv1.Role) {
		role.Rules = []rbacv1.PolicyRule{{APIGroups: []string{""}, Resources: []string{"secrets"}, ResourceNames: []string{secret}, Verbs: []string{"get"}}}
	}); err != nil {
		return err
	}
	_, err := ensure(ctx, objects, w, secret, func(binding *rbacv1.RoleBinding) {
		binding.RoleRef = rbacv1.RoleRef{APIGroup: rbacv1.GroupName, Kind: "Role", Name: secret}
		binding.Subjects = []rbacv1.Subject{{Kind: rbacv1.ServiceAccountKind, Namespace: objects.namespace, Name: names.Issuer}}
	})
	return err
}

// remove deletes the keys of an OAuthClient that is gone or has no more use for them. It asks the cache, since
// most clients have none; anything that arrives there later wakes the client again.
func (k keyrings) remove(ctx context.Context, w owner) error {
	for _, kind := range keyKinds() {
		gvk, err := k.objects.live.GroupVersionKindFor(kind)
		if err != nil {
			return err
		}
		object := &metav1.PartialObjectMetadata{}
		object.SetGroupVersionKind(gvk)
		if err := k.cached.Get(ctx, k.objects.key(w.ref.KeySecret()), object); apierrors.IsNotFound(err) {
			continue
		} else if err != nil {
			return err
		}
		if err := k.objects.confirmOwner(ctx, w); err != nil {
			return err
		}
		if err := k.objects.remove(ctx, object); err != nil {
			return err
		}
	}
	return nil
}
