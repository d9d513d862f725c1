package inject

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"go.yaml.in/yaml/v2"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// Result is the outcome of injecting manifests.
type Result struct {
	// YAML has every document, in order. Those that injection did not change are as they were written.
	YAML     []byte
	Warnings []string
}

// Manifests injects every pod and pod template that has the label, in objects of any kind. Its error is of type
// manifest.Errors.
func (in *Injector) Manifests(files []manifest.File) (Result, error) {
	documents, err := manifest.Split(files)
	if err != nil {
		return Result{}, err
	}
	run := injection{Injector: in}
	var texts [][]byte
	for n, document := range documents {
		documents[n] = manifest.Raw{} // Once injected it is several times as large, and need not be kept.
		text := document.Text
		if object, ok := document.Value.(map[string]any); ok && run.object(document.Source, object) {
			// This is the writer behind sigs.k8s.io/yaml, which would first write JSON and parse that again.
			if text, err = yaml.Marshal(object); err != nil {
				return Result{}, err
			}
		}
		if !bytes.HasSuffix(text, []byte("\n")) {
			text = slices.Concat(text, []byte("\n"))
		}
		texts = append(texts, text)
	}
	if len(run.errs) > 0 {
		return Result{}, run.errs
	}
	run.checkServices()
	if len(run.pods) == 0 {
		run.warnf("no pod or pod template has the label %s: \"true\", so nothing was changed", names.InjectLabel)
	}
	return Result{YAML: bytes.Join(texts, []byte("---\n")), Warnings: run.warnings}, nil
}

// injection collects what one call of Manifests finds.
type injection struct {
	*Injector
	pods     []manifest.Object // as injected, each in its workload's namespace
	services []manifest.Object
	warnings []string
	errs     manifest.Errors
}

func (run *injection) warnf(format string, args ...any) {
	run.warnings = append(run.warnings, manifest.Printable(fmt.Sprintf(format, args...)))
}

// object injects an object, or the items of a list, and reports whether that changed it.
func (run *injection) object(source manifest.Source, content map[string]any) (changed bool) {
	if items, ok := content["items"].([]any); ok {
		for _, item := range items {
			if item, ok := item.(map[string]any); ok {
				changed = run.object(source, item) || changed
			}
		}
		return changed
	}
	object := unstructured.Unstructured{Object: content}
	var service corev1.Service
	if object.GroupVersionKind() == corev1.SchemeGroupVersion.WithKind("Service") && runtime.DefaultUnstructuredConverter.FromUnstructured(content, &service) == nil {
		run.services = append(run.services, manifest.Object{Value: &service})
	}
	name := object.GetKind() + " " + object.GetName()
	for _, template := range podsIn(content) {
		injected, err := run.pod(template)
		var pod corev1.Pod
		if err == nil {
			err = runtime.DefaultUnstructuredConverter.FromUnstructured(template, &pod)
		}
		if err != nil {
			run.errs = append(run.errs, &manifest.Error{Source: source, Object: name, Message: err.Error()})
		} else if pod.Labels[names.InjectLabel] == "true" {
			pod.Namespace = object.GetNamespace()
			run.pods = append(run.pods, manifest.Object{Value: &pod})
			run.checkPod(name, &pod)
		}
		changed = changed || injected
	}
	return changed
}

// podsIn finds the pods and pod templates that mention injection. It goes by their shape, so that it also finds those of
// custom kinds, such as an Argo Rollout.
func podsIn(value any) []map[string]any {
	var found []map[string]any
	switch value := value.(type) {
	case map[string]any:
		has := func(path ...string) bool {
			_, ok, _ := unstructured.NestedFieldNoCopy(value, path...)
			return ok
		}
		if has("spec", "containers") && (has("metadata", "labels", names.InjectLabel) ||
			has("metadata", "annotations", names.InjectLabel) || has("metadata", "annotations", names.ServeAnnotation)) {
			return []map[string]any{value}
		}
		for _, key := range slices.Sorted(maps.Keys(value)) {
			found = append(found, podsIn(value[key])...)
		}
	case []any:
		for _, item := range value {
			found = append(found, podsIn(item)...)
		}
	}
	return found
}

// checkPod warns of what injection has left as it was.
func (run *injection) checkPod(name string, pod *corev1.Pod) {
	for _, c := range pod.Spec.InitContainers {
		if c.Name == names.InjectedProxy && c.Image != run.settings.Image {
			run.warnf("%s was injected before, and keeps the image %s: to change that, inject the original manifest", name, c.Image)
		}
	}
	serve := pod.Annotations[names.ServeAnnotation]
	for _, c := range pod.Spec.Containers {
		serves := serve != "" && slices.ContainsFunc(c.Ports, func(p corev1.ContainerPort) bool { return p.Name == serve })
		if serves && c.Lifecycle != nil && c.Lifecycle.PreStop != nil && c.Lifecycle.PreStop.Sleep == nil {
			run.warnf("%s keeps its own preStop hook: the app must serve for 10 seconds after it begins, or a rollout can lose calls", name)
		}
	}
}

// checkServices warns of each Service that sends its callers to an app's own port.
func (run *injection) checkServices() {
	namespaces := check.NamespacesOf(slices.Concat(run.services, run.pods))
	for _, name := range slices.Sorted(maps.Keys(namespaces)) {
		sameService := func(a, b check.Bypass) bool { return a.Service == b.Service }
		for _, bypass := range slices.CompactFunc(namespaces[name].Bypasses(), sameService) {
			run.warnf("Service %s goes round the proxy while the app listens on the pod's address. %s", bypass.Service.Name, bypass.Advice)
		}
	}
}
