package explain

import (
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/cli/podexec"
)

// programInImage is where Lanyard's image has the program.
const programInImage = "/lanyard"

// ask has the pod's proxy container run "lanyard token". The server then answers as it would the pod, so this tells a
// tenant nothing that its pod could not learn.
func (x pod) ask() {
	x.begin("ask")
	if len(x.proxies) == 0 {
		x.undecided("the pod has no container of Lanyard's proxy to ask from; run \"lanyard token\" in it, or read the error that its app gets")
		return
	}
	proxy := x.proxies[0]
	client := x.wanted
	// The node agent finds the client for a URL, but not for a resource's name.
	if found := x.candidates(); len(found) == 1 && !strings.Contains(x.Resource, "://") {
		client = found[0].Name
	}
	arguments := []string{programInImage, "token", "--socket=" + proxy.Flag("socket"), "--client=" + client}
	if len(proxy.Command) > 0 {
		arguments[0] = proxy.Command[0]
	}
	switch {
	case strings.Contains(x.Resource, "://"):
		arguments = append(arguments, "--url="+x.Resource)
	case strings.Contains(x.Resource, "/"):
		arguments = append(arguments, "--audience="+x.Resource)
	default:
		arguments = append(arguments, "--audience="+x.id.Namespace+"/"+x.Resource)
	}
	for _, scope := range x.Scopes {
		arguments = append(arguments, "--scope="+scope)
	}
	if x.Token != nil {
		arguments = append(arguments, "--subject-token-file=-")
	}
	switch result, err := x.Ask(podexec.Command{Namespace: x.id.Namespace, Pod: x.id.Name, Container: proxy.Name, Arguments: arguments}); {
	case err != nil:
		x.undecided("the pod could not be asked, which needs the right to create pods/exec: %v", err)
	case result.Status != 0:
		x.fail("Refused", &Fix{Advice: "If the resource is another tenant's, send its owner these lines."},
			"the pod asked for a token, and got: %s", strings.TrimPrefix(strings.TrimSpace(result.ErrorOutput), "lanyard: "))
	default:
		x.pass("the pod asked for a token, and was not refused")
		if strings.Contains(x.Resource, "://") {
			x.note("For a URL in Audit mode, a pod goes on with no token. To be sure of one, give NAMESPACE/NAME as --resource.")
		}
		if x.Result == Unknown {
			x.note("That settles the token. The API may still refuse a call by what you may not read, such as its routes.")
		}
		x.Result = Passed
	}
}
