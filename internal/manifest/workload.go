package manifest

import (
	"cmp"

	appsv1 "k8s.io/api/apps/v1"
	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	apivalidation "k8s.io/apimachinery/pkg/api/validation"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	metavalidation "k8s.io/apimachinery/pkg/apis/meta/v1/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/utils/ptr"
)

// Workload is what a Pod, or a kind that makes pods, says of them.
type Workload struct {
	// Meta and Spec point into the object. Spec.ServiceAccountName is always set.
	Meta *metav1.ObjectMeta
	Spec *corev1.PodSpec
	// Replicas is how many pods run at once: a Job's parallelism, and 1 for a Pod or a DaemonSet.
	Replicas int32

	template, count *field.Path
}

// Workload describes the object's pods, if it is a Pod or makes them.
func (o Object) Workload() (Workload, bool) { return workloadOf(o.Value) }

func workloadOf(v Value) (Workload, bool) {
	spec := field.NewPath("spec")
	of := func(spec *field.Path, t *corev1.PodTemplateSpec, count string, n *int32) (Workload, bool) {
		return Workload{
			Meta: &t.ObjectMeta, Spec: &t.Spec, Replicas: ptr.Deref(n, 1),
			template: spec.Child("template"), count: spec.Child(count),
		}, true
	}
	switch v := v.(type) {
	case *corev1.Pod:
		return Workload{Meta: &v.ObjectMeta, Spec: &v.Spec, Replicas: 1}, true
	case *appsv1.Deployment:
		return of(spec, &v.Spec.Template, "replicas", v.Spec.Replicas)
	case *appsv1.StatefulSet:
		return of(spec, &v.Spec.Template, "replicas", v.Spec.Replicas)
	case *appsv1.ReplicaSet:
		return of(spec, &v.Spec.Template, "replicas", v.Spec.Replicas)
	case *appsv1.DaemonSet:
		return of(spec, &v.Spec.Template, "", nil)
	case *batchv1.Job:
		return of(spec, &v.Spec.Template, "parallelism", v.Spec.Parallelism)
	case *batchv1.CronJob:
		job := &v.Spec.JobTemplate.Spec
		return of(spec.Child("jobTemplate", "spec"), &job.Template, "parallelism", job.Parallelism)
	}
	return Workload{}, false
}

// admit defaults and checks what decides the identity of the pods.
func (w Workload) admit() field.ErrorList {
	w.Spec.ServiceAccountName = cmp.Or(w.Spec.ServiceAccountName, w.Spec.DeprecatedServiceAccount, "default")
	errs := apivalidation.ValidateNonnegativeField(int64(w.Replicas), w.count)
	errs = append(errs, metavalidation.ValidateLabels(w.Meta.Labels, w.template.Child("metadata", "labels"))...)
	for _, message := range apivalidation.ValidateServiceAccountName(w.Spec.ServiceAccountName, false) {
		errs = append(errs, field.Invalid(w.template.Child("spec", "serviceAccountName"), "", message))
	}
	return errs
}
