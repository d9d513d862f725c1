package controllers_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	appsv1 "k8s.io/api/apps/v1"
	authorizationv1 "k8s.io/api/authorization/v1"
	corev1 "k8s.io/api/core/v1"
	eventsv1 "k8s.io/api/events/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// status has the status fields of all six kinds.
type status struct {
	v1alpha1.Status
	ClientID, Document, JWKS, Issuer, TrustDomain string
	NestedPaths                                   []v1alpha1.NestedPath
	GuardedPaths                                  []string
}

// status reads an object's status, and returns an error until that describes the current generation. Every status
// that any test reads is checked against the invariants here.
func (c *cluster) status(ref resolve.Ref) (status, error) {
	c.Helper()
	object := c.resource(ref, "{}")
	c.must(admin.Get(c.Context(), client.ObjectKeyFromObject(object), object))
	var s status
	data, err := json.Marshal(object.Object["status"])
	c.must(errors.Join(err, json.Unmarshal(data, &s)))
	if len(object.GetFinalizers()) > 0 || strings.Contains(s.JWKS, `"d"`) {
		c.Fatalf("%s has a finalizer, or shows a private key", ref)
	}
	for _, entry := range object.GetManagedFields() {
		if entry.Manager == "lanyard-operator" && entry.Subresource != "status" {
			c.Fatalf("the operator wrote more of %s than its status", ref)
		}
	}
	if s.ObservedGeneration != -1 {
		if err := checkConditions(s.Status); err != nil {
			c.Fatalf("%s: %v: %s", ref, err, data)
		}
	}
	if s.ObservedGeneration != object.GetGeneration() {
		return s, fmt.Errorf("%s has generation %d and status %s", ref, object.GetGeneration(), data)
	}
	return s, nil
}

func checkConditions(s v1alpha1.Status) error {
	ready := meta.FindStatusCondition(s.Conditions, v1alpha1.ConditionReady)
	if ready == nil || (ready.Status == metav1.ConditionTrue) != (ready.Reason == v1alpha1.ReasonReconciled) {
		return errors.New("there must be a Ready that agrees with its reason")
	}
	explained := ready.Status == metav1.ConditionTrue
	for _, condition := range s.Conditions {
		switch {
		case condition.ObservedGeneration != s.ObservedGeneration || condition.Message == "":
			return errors.New("each condition must have a message, and the status's generation")
		case condition.Type == v1alpha1.ConditionReady:
		case condition.Status != metav1.ConditionTrue:
			return errors.New("only Ready may be other than true")
		case condition.Type == v1alpha1.ConditionWarning:
		case explained || condition.Reason != ready.Reason:
			return errors.New("one of Reconciling and Stalled may be there, with the reason why Ready is false")
		default:
			explained = true
		}
	}
	if !explained {
		return errors.New("what is not Ready must be Reconciling or Stalled")
	}
	return nil
}

// statusWhere waits for a current status that passes the test.
func (c *cluster) statusWhere(ref resolve.Ref, test func(status) bool) (s status) {
	c.Helper()
	c.eventually(func() (err error) {
		if s, err = c.status(ref); err == nil && !test(s) {
			err = fmt.Errorf("%s has status %+v", ref, s)
		}
		return err
	})
	return s
}

// condition waits for a true condition with this reason, whose message has the text.
func (c *cluster) condition(ref resolve.Ref, kind, reason, text string) status {
	c.Helper()
	return c.statusWhere(ref, func(s status) bool {
		found := meta.FindStatusCondition(s.Conditions, kind)
		return found != nil && found.Status == metav1.ConditionTrue && found.Reason == reason && strings.Contains(found.Message, text)
	})
}

func (c *cluster) ready(ref resolve.Ref) status {
	c.Helper()
	return c.condition(ref, v1alpha1.ConditionReady, v1alpha1.ReasonReconciled, "")
}

// reportPods stands in for the Deployment controller.
func (c *cluster) reportPods(server resolve.Ref, available int32, conditions ...appsv1.DeploymentCondition) {
	c.Helper()
	c.eventually(func() error {
		d := c.deployment(server)
		d.Status = appsv1.DeploymentStatus{
			ObservedGeneration: d.Generation, Replicas: *d.Spec.Replicas, UpdatedReplicas: *d.Spec.Replicas,
			ReadyReplicas: available, AvailableReplicas: available, Conditions: conditions,
		}
		return admin.Status().Update(c.Context(), d)
	})
}

// serve brings up the pods of a server's current generation.
func (c *cluster) serve(server resolve.Ref) status {
	c.Helper()
	c.statusWhere(server, func(status) bool { return true })
	c.reportPods(server, *c.deployment(server).Spec.Replicas)
	return c.ready(server)
}

func (c *cluster) deployment(server resolve.Ref, tests ...func(*appsv1.Deployment) bool) *appsv1.Deployment {
	c.Helper()
	return await(c, names.ServerService(server.Name), tests...)
}

// may asks the API server whether a user has a right in Lanyard's namespace.
func (c *cluster) may(user, verb, resource, name string) error {
	review := &authorizationv1.SubjectAccessReview{Spec: authorizationv1.SubjectAccessReviewSpec{
		User: user, ResourceAttributes: &authorizationv1.ResourceAttributes{Namespace: c.namespace, Verb: verb, Resource: resource, Name: name},
	}}
	if c.create(review); !review.Status.Allowed {
		return fmt.Errorf("%s may not %s %s %s", user, verb, resource, name)
	}
	return nil
}

func (c *cluster) gone(name string, objects ...client.Object) {
	c.Helper()
	for _, object := range objects {
		c.eventually(func() error {
			if err := admin.Get(c.Context(), client.ObjectKey{Namespace: c.namespace, Name: name}, object); !apierrors.IsNotFound(err) {
				return errors.Join(fmt.Errorf("%T %s is still there", object, name), err)
			}
			return nil
		})
	}
}

// ring waits until an object's status publishes exactly the keys in its Secret, and returns them.
func (c *cluster) ring(ref resolve.Ref) (ring keys.Ring) {
	c.Helper()
	c.statusWhere(ref, func(s status) bool {
		var err error
		ring, err = keys.Parse(await[corev1.Secret](c, ref.KeySecret()).Data[names.KeyringFile])
		c.must(err)
		jwks, err := ring.JWKS()
		return err == nil && jwks == s.JWKS
	})
	return ring
}

// certificate waits until a Secret holds a certificate that the published CA vouches for now, under all these names.
func (c *cluster) certificate(secret string, hosts ...string) (leaf *x509.Certificate) {
	c.Helper()
	c.eventually(func() error {
		data := await[corev1.Secret](c, secret).Data
		pair, err := tls.X509KeyPair(data[corev1.TLSCertKey], data[corev1.TLSPrivateKeyKey])
		roots, poolErr := pki.Pool([]byte(await[corev1.ConfigMap](c, names.CA).Data[names.CAFile]))
		if err = errors.Join(err, poolErr); err != nil {
			return err
		}
		leaf = pair.Leaf
		_, err = leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: c.clock.Now()})
		for _, host := range hosts {
			err = errors.Join(err, leaf.VerifyHostname(host))
		}
		return err
	})
	return leaf
}

// events waits until the reasons of an object's events are exactly these.
func (c *cluster) events(ref resolve.Ref, want ...string) {
	c.Helper()
	object := c.resource(ref, "{}")
	c.must(admin.Get(c.Context(), client.ObjectKeyFromObject(object), object))
	slices.Sort(want)
	c.eventually(func() error {
		var list eventsv1.EventList
		c.must(admin.List(c.Context(), &list, client.MatchingFields{"regarding.uid": string(object.GetUID())}))
		var got []string
		for _, event := range list.Items {
			if got = append(got, event.Reason); event.Series != nil {
				got = append(got, event.Reason)
			}
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("%s has the events %v, want %v", ref, got, want)
		}
		return nil
	})
}
