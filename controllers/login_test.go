package controllers_test

import (
	"testing"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
)

func TestALoginsSecretIsMountedAndWaitedFor(t *testing.T) {
	c := newCluster(t)
	c.start()
	server := c.declare(v1alpha1.KindAuthorizationServer, "default", `{trustedIssuers: [
		{name: staff, issuer: "https://staff.test", login: {clientID: lanyard, secretRef: {name: login}}},
		{name: guests, issuer: "https://guests.test", login: {clientID: lanyard, secretRef: {name: login}}}]}`)
	c.reportPods(server, 1)
	c.condition(server, v1alpha1.ConditionReconciling, v1alpha1.ReasonDependencyMissing, "login with the key clientSecret")
	if volume := c.mounted(c.deployment(server), "/etc/lanyard/secrets/login").Secret; len(volume.Items) != 1 || volume.Items[0].Path != "clientSecret" {
		t.Errorf("the Secret is mounted as %v", volume)
	}
	c.create(&corev1.Secret{ObjectMeta: c.own("login"), StringData: map[string]string{"clientSecret": "secret"}})
	c.ready(server)
}
