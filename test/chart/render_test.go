// Package chart tests the Helm chart and the kustomize base by rendering them with helm and kubectl.
package chart

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"
)

const (
	chartDir  = "../../charts/lanyard"
	configDir = "../../config"
	// namespace is not the usual one, so that a template that assumes that one is caught.
	namespace = "identity"
)

func run(input, program string, args ...string) (string, error) {
	// Go caches a test's result by the files that it opened, and cannot see those that a child opens.
	for _, dir := range []string{chartDir, configDir} {
		err := fs.WalkDir(os.DirFS(dir), ".", func(path string, _ fs.DirEntry, err error) error {
			if err == nil {
				_, err = os.Stat(dir + "/" + path)
			}
			return err
		})
		if err != nil {
			return "", err
		}
	}
	var stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", program, err, &stderr)
	}
	return string(out), nil
}

func template(values string, flags ...string) (string, error) {
	args := []string{"template", "release", chartDir, "--namespace", namespace, "--values", "-"}
	return run(values, "helm", append(args, flags...)...)
}

// objects holds YAML documents by "Kind/name".
type objects map[string]string

func render(t *testing.T, values string, flags ...string) objects {
	t.Helper()
	out, err := template(values, flags...)
	if err != nil {
		t.Fatal(err)
	}
	return split(t, out)
}

func split(t *testing.T, stream string) objects {
	t.Helper()
	all := objects{}
	for doc := range strings.SplitSeq(stream, "\n---\n") {
		var meta metav1.PartialObjectMetadata
		if err := yaml.Unmarshal([]byte(doc), &meta); err != nil {
			t.Fatal(err)
		}
		key := meta.Kind + "/" + meta.Name
		if all[key] != "" {
			t.Fatalf("%s appears twice", key)
		}
		if meta.Kind != "" {
			all[key] = doc
		}
	}
	return all
}

// get refuses unknown and repeated fields.
func get[T any](t *testing.T, all objects, key string) T {
	t.Helper()
	var object T
	if all[key] == "" {
		t.Fatalf("there is no %s", key)
	}
	if err := yaml.UnmarshalStrict([]byte(all[key]), &object); err != nil {
		t.Fatalf("%s: %v", key, err)
	}
	return object
}

// pods returns the pod template of each role.
func pods(t *testing.T, all objects) map[string]corev1.PodTemplateSpec {
	t.Helper()
	return map[string]corev1.PodTemplateSpec{
		"operator": get[appsv1.Deployment](t, all, "Deployment/lanyard-operator").Spec.Template,
		"issuer":   get[appsv1.Deployment](t, all, "Deployment/lanyard-issuer").Spec.Template,
		"agent":    get[appsv1.DaemonSet](t, all, "DaemonSet/lanyard-agent").Spec.Template,
	}
}
