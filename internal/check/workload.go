package check

import (
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/utils/ptr"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// judgeWorkload checks that a workload's pods have both a socket and a client. It returns false if they have neither.
func judgeWorkload(w manifest.Workload, clients []resolve.Selection) (resolve.Verdict, bool) {
	volume := slices.IndexFunc(w.Spec.Volumes, func(v corev1.Volume) bool { return v.CSI != nil && v.CSI.Driver == names.Driver })
	hasSocket := volume >= 0 || slices.ContainsFunc(w.Spec.Volumes, IsSidecarToken) || w.Meta.Labels[names.InjectLabel] == "true"
	var v resolve.Verdict
	switch {
	case volume >= 0 && !ptr.Deref(w.Spec.Volumes[volume].CSI.ReadOnly, false):
		v.Problem = &resolve.Problem{
			Reason:  v1alpha1.ReasonInvalidSpec,
			Message: fmt.Sprintf("the agent refuses the volume %s, so the pod would not start: set its csi.readOnly to true", w.Spec.Volumes[volume].Name),
		}
	case hasSocket && len(clients) == 0:
		v.Warning = &resolve.Problem{Message: fmt.Sprintf(
			"no OAuthClient in these manifests selects its pods, which run as the service account %s", w.Spec.ServiceAccountName)}
	case !hasSocket && len(clients) > 0:
		v.Warning = &resolve.Problem{Message: fmt.Sprintf(
			"OAuthClient %s selects its pods, but in a cluster they have no socket: add a csi volume with the driver %s", clients[0].Name, names.Driver)}
	}
	return v, hasSocket || len(clients) > 0
}

// IsSidecarToken reports whether a volume holds the token of a sidecar agent.
func IsSidecarToken(v corev1.Volume) bool {
	return v.Projected != nil && slices.ContainsFunc(v.Projected.Sources, func(s corev1.VolumeProjection) bool {
		return s.ServiceAccountToken != nil && s.ServiceAccountToken.Audience == names.PodAudience
	})
}
