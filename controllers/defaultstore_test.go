package controllers_test

import (
	"errors"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	rbacv1 "k8s.io/api/rbac/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

func TestAServerMayWriteOnlyItsOwnStore(t *testing.T) {
	c := newCluster(t)
	c.start()
	server := c.declare(v1alpha1.KindAuthorizationServer, "default", "{}")
	c.serve(server)
	c.serve(c.declare(v1alpha1.KindAuthorizationServer, "other", "{}"))
	account := "system:serviceaccount:" + c.namespace + ":" + c.deployment(server).Spec.Template.Spec.ServiceAccountName
	own := names.StoreSecrets("default")
	for _, name := range own {
		c.eventually(func() error { return c.may(account, "update", "secrets", name) })
	}
	for _, right := range []struct{ verb, name string }{
		{"get", names.StoreSecrets("other")[0]}, {"update", names.StoreSecrets("other")[0]}, {"get", names.CA},
		{"update", server.KeySecret()}, {"delete", own[0]}, {"create", ""}, {"list", ""},
	} {
		if c.may(account, right.verb, "secrets", right.name) == nil {
			t.Errorf("it may %s %q", right.verb, right.name)
		}
	}

	// A Secret that is deleted comes back empty, and the others keep what the server wrote.
	head := await[corev1.Secret](c, own[0])
	c.edit(head, func() { head.Data = map[string][]byte{"sealed": []byte("records")} })
	page := await[corev1.Secret](c, own[1])
	c.delete(page)
	await(c, own[1], func(s *corev1.Secret) bool { return s.UID != page.UID })
	if string(await[corev1.Secret](c, own[0]).Data["sealed"]) != "records" {
		t.Error("the head lost its data")
	}

	// A backup leaves out the store and its key by their label.
	for _, name := range []string{own[0], names.ServerStorageSecret("default")} {
		labelled := func(s *corev1.Secret) bool { return s.Labels["lanyard.dev/store"] == "default" }
		secret := await(c, name, labelled)
		c.edit(secret, func() { delete(secret.Labels, "lanyard.dev/store") })
		await(c, name, labelled)
	}

	var binding rbacv1.ClusterRoleBinding
	c.must(admin.Get(t.Context(), client.ObjectKey{Name: "lanyard-server:" + c.namespace + ":default"}, &binding))
	c.edit(&binding, func() { binding.Subjects = nil })
	c.condition(server, v1alpha1.ConditionStalled, v1alpha1.ReasonConflict, "delete it")
	c.delete(&binding)
	c.ready(server)
}

func TestANewOperatorIsReadyOnceItsServersAre(t *testing.T) {
	c := newCluster(t)
	stop := c.start()
	server := c.declare(v1alpha1.KindAuthorizationServer, "default", "{}")
	c.serve(server)
	stop()

	c.options.Server.Image = "lanyard:next"
	c.start()
	c.deployment(server, func(d *appsv1.Deployment) bool { return d.Spec.Template.Spec.Containers[0].Image == "lanyard:next" })
	c.reportPods(server, 0)
	c.eventually(func() error {
		err := c.operator.RolledOut(t.Context())
		if err == nil {
			t.Fatal("it is ready before the new server is")
		}
		if !strings.Contains(err.Error(), "waiting for the pods") {
			return errors.Join(errors.New("it waits for something else"), err)
		}
		return nil
	})
	c.serve(server)
	c.eventually(func() error { return c.operator.RolledOut(t.Context()) })

	c.reportPods(server, 0)
	c.condition(server, v1alpha1.ConditionReconciling, v1alpha1.ReasonProgressing, "waiting for the pods")
	c.must(c.operator.RolledOut(t.Context()))
}
