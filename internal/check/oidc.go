package check

import (
	"fmt"
	"slices"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// judgeTokenFiles adds to a workload's verdict why its pods would not get a file that they ask for, and so not start.
func judgeTokenFiles(v resolve.Verdict, w manifest.Workload, selecting []resolve.Selection) resolve.Verdict {
	if v.Problem != nil {
		return v
	}
	refusal := func(format string, args ...any) *resolve.Problem {
		return &resolve.Problem{Reason: v1alpha1.ReasonInvalidSpec, Message: "the pod would not start: " + fmt.Sprintf(format, args...)}
	}
	volumes, err := w.TokenFiles()
	if err != nil {
		v.Problem = refusal("%v", err)
	}
	for _, volume := range volumes {
		clients := slices.DeleteFunc(slices.Clone(selecting), func(s resolve.Selection) bool { return volume.Client != "" && s.Name != volume.Client })
		switch {
		case len(clients) > 1:
			v.Problem = refusal("several OAuthClients select it, so name one as client in its volumeAttributes")
			return v
		case len(clients) == 0 && volume.Client != "":
			v.Warning = refusal("no OAuthClient named %.253s in these manifests selects it", volume.Client)
		case len(clients) == 1 && clients[0].Client != nil:
			client := clients[0].Client
			for _, file := range volume.Files {
				err := client.AllowOIDC(file.Audience, client.SampleCaller(), resolve.HeldScopes{})
				if err != nil && client.Server.OIDC != nil {
					v.Problem = refusal("the audience %s: %v", file.Audience, err)
					return v
				} else if err != nil { // An administrator may keep the server in other manifests.
					v.Warning = refusal("it asks for the audience %s, and in these manifests %s has no spec.oidc", file.Audience, client.Server.Ref)
				}
			}
		}
	}
	return v
}
