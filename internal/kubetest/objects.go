package kubetest

import (
	"strings"
	"testing"

	authenticationv1 "k8s.io/api/authentication/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/envtest"
	"sigs.k8s.io/yaml"
)

// Parse reads YAML documents.
func Parse(t testing.TB, text string) []*unstructured.Unstructured {
	t.Helper()
	var objects []*unstructured.Unstructured
	for document := range strings.SplitSeq(text, "---\n") {
		object := &unstructured.Unstructured{}
		if Must(t, yaml.Unmarshal([]byte(document), &object.Object)); object.Object != nil {
			objects = append(objects, object)
		}
	}
	return objects
}

// Apply creates or changes the objects in YAML documents.
func (s *Server) Apply(t testing.TB, text string) {
	t.Helper()
	for _, object := range Parse(t, text) {
		Must(t, s.Client.Apply(t.Context(), client.ApplyConfigurationFromUnstructured(object), client.FieldOwner("test")))
	}
}

// Pod creates a pod on a node, and its service account if need be.
func (s *Server) Pod(t testing.TB, namespace, account, name, node string) *corev1.Pod {
	t.Helper()
	Must(t, client.IgnoreAlreadyExists(s.Client.Create(t.Context(), &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: account}})))
	pod := &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Name: name},
		Spec:       corev1.PodSpec{ServiceAccountName: account, NodeName: node, Containers: []corev1.Container{{Name: "app", Image: "app"}}},
	}
	Must(t, s.Client.Create(t.Context(), pod))
	return pod
}

// Token returns a token of a pod's service account. As the kubelet's are, it is bound to the pod, if that has a UID.
func (s *Server) Token(t testing.TB, pod *corev1.Pod, audience string) string {
	t.Helper()
	request := &authenticationv1.TokenRequest{Spec: authenticationv1.TokenRequestSpec{Audiences: []string{audience}}}
	if pod.UID != "" {
		request.Spec.BoundObjectRef = &authenticationv1.BoundObjectReference{APIVersion: "v1", Kind: "Pod", Name: pod.Name, UID: pod.UID}
	}
	account := &corev1.ServiceAccount{ObjectMeta: metav1.ObjectMeta{Namespace: pod.Namespace, Name: pod.Spec.ServiceAccountName}}
	Must(t, s.Client.SubResource("token").Create(t.Context(), account, request))
	return request.Status.Token
}

// Kubeconfig returns one with the rights of a service account.
func (s *Server) Kubeconfig(t testing.TB, namespace, account string) []byte {
	t.Helper()
	s.users.Lock()
	defer s.users.Unlock()
	user, err := s.environment.AddUser(envtest.User{Name: "system:serviceaccount:" + namespace + ":" + account}, nil)
	Must(t, err)
	config, err := user.KubeConfig()
	Must(t, err)
	return config
}
