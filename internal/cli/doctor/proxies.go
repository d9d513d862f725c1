package doctor

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/cli/snapshot"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

const (
	podsInAPage   = 500
	statusTimeout = 10 * time.Second
	maxStatus     = 16 << 10
)

// Dialer connects to a port of a pod. The connection ends when ctx does.
type Dialer func(ctx context.Context, namespace, pod string, port int) (io.ReadWriteCloser, error)

// checkProxies asks the proxies of running pods whether they can work. Replicas are alike, so of each workload it asks
// one that is ready and one that is not.
func (e *examiner) checkProxies(ctx context.Context) error {
	asked := map[string]bool{}
	exposed := map[string][]manifest.Object{} // the pods whose apps can be reached round their proxies, by namespace
	running := client.MatchingFields{"status.phase": "Running"}
	for next := ""; ; {
		var pods corev1.PodList
		if err := e.List(ctx, &pods, client.InNamespace(e.scope), client.Limit(podsInAPage), client.Continue(next), running); err != nil {
			return err
		}
		for _, pod := range pods.Items {
			container, port := proxyOf(&pod)
			// Somebody meant its proxy not to work, and it says nothing of the other replicas.
			if container != "" && pod.DeletionTimestamp == nil && e.snapshot.Catalog.View().RevokedPod(snapshot.IDOf(&pod)) {
				e.record(Warning, fmt.Sprintf("Once you no longer need to examine it: kubectl -n %s delete pod %s", pod.Namespace, pod.Name),
					"%s/%s is revoked, so it neither calls nor serves", pod.Namespace, pod.Name)
				continue
			}
			ready := slices.ContainsFunc(slices.Concat(pod.Status.InitContainerStatuses, pod.Status.ContainerStatuses),
				func(s corev1.ContainerStatus) bool { return s.Name == container && s.Ready })
			group := fmt.Sprint(pod.UID, ready)
			if owner := metav1.GetControllerOf(&pod); owner != nil {
				group = fmt.Sprint(owner.UID, pod.Labels["controller-revision-hash"], ready)
			}
			if asked[group] || pod.DeletionTimestamp != nil {
				continue
			}
			asked[group] = true
			if container == "" && pod.Labels[names.InjectLabel] == "true" {
				e.record(Failed, "Injection happens only when a pod is created: put the label in its template, and restart it.",
					"%s/%s has the label %s, but no proxy", pod.Namespace, pod.Name, names.InjectLabel)
			} else if port != 0 && e.checkProxy(ctx, &pod, container, port, ready) {
				exposed[pod.Namespace] = append(exposed[pod.Namespace], manifest.Object{Value: &pod})
			}
		}
		if next = pods.Continue; next == "" {
			return e.checkServices(ctx, exposed)
		}
	}
}

// proxyOf returns the container that runs a pod's proxy, and its health port, if it has them.
func proxyOf(pod *corev1.Pod) (container string, port int) {
	proxies := check.ProxiesOf(&pod.Spec)
	if len(proxies) == 0 {
		return "", 0
	}
	_, text, _ := net.SplitHostPort(proxies[0].Flag("health-address"))
	port, _ = strconv.Atoi(text)
	return proxies[0].Name, port
}

// checkProxy asks the proxy of one pod, and reports whether its app can be reached round it.
func (e *examiner) checkProxy(ctx context.Context, pod *corev1.Pod, container string, port int, ready bool) (exposed bool) {
	name := pod.Namespace + "/" + pod.Name
	logs := fmt.Sprintf("See its log: kubectl -n %s logs %s -c %s", pod.Namespace, pod.Name, container)
	status, err := e.askProxy(ctx, pod, port)
	switch {
	case err != nil && !ready:
		e.record(Failed, logs, "the proxy of %s is not ready", name)
	case err != nil:
		e.record(Warning, logs, "the proxy of %s cannot be asked, which needs the right to create pods/portforward: %v", name, err)
	case status.Bypassed && ready:
		e.record(Failed, "Mend it now: the API is not protected. The replicas that run stay ready, but new ones will not be.", "%s: %s", name, status.Problem)
	case status.Problem != "":
		e.record(Failed, logs, "%s: %s", name, status.Problem)
	case status.AppExposed:
		if pod.Annotations[names.NetworkPolicyAnnotation] != "true" { // In Enforce mode the proxy would have said Bypassed.
			e.record(Warning, "Before you enforce, have it listen on 127.0.0.1 alone, or close its port with a NetworkPolicy and set the annotation "+
				names.NetworkPolicyAnnotation+`: "true".`,
				"the app of %s can be reached round its proxy, so Enforce mode will not protect it", name)
		}
	}
	return status.AppExposed || status.Bypassed
}

// checkServices finds the Services whose callers reach the apps of some pods, given by namespace, without passing
// their proxies.
func (e *examiner) checkServices(ctx context.Context, exposed map[string][]manifest.Object) error {
	for _, namespace := range slices.Sorted(maps.Keys(exposed)) {
		services, err := snapshot.ListServices(ctx, e.Client, namespace)
		if err != nil {
			return err
		}
		for _, bypass := range check.NewNamespace(services, exposed[namespace]).Bypasses() {
			pod := bypass.Workload.Value
			severity := Warning
			if pod.GetAnnotations()[names.NetworkPolicyAnnotation] == "true" { // Its callers are either blocked or not verified.
				severity = Failed
			}
			e.record(severity, bypass.Advice, "the Service %s/%s goes round the proxy of %s", namespace, bypass.Service.Name, pod.GetName())
		}
	}
	return nil
}

func (e *examiner) askProxy(ctx context.Context, pod *corev1.Pod, port int) (status names.ProxyStatus, err error) {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	conn, err := e.dial(ctx, pod.Namespace, pod.Name, port)
	if err != nil {
		return status, err
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "GET "+names.ProxyStatusPath+" HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"); err != nil {
		return status, err
	}
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxStatus)), nil)
	if err != nil {
		return status, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotFound { // An older proxy has nothing to tell.
		return status, nil
	}
	err = json.NewDecoder(response.Body).Decode(&status)
	return status, err
}
