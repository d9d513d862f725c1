package explain

import (
	"net/url"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/check"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// withProxyTLS returns the asker with the URL that is really called. An outbound proxy calls an http URL over TLS if it
// is declared only as https.
func (x asker) withProxyTLS() asker {
	written, err := url.Parse(x.Resource)
	if err != nil || written.Scheme != "http" || x.pod == nil || !x.pod.hasOutboundProxy() {
		return x
	}
	l, err := uri.Parse(x.Resource)
	if err != nil {
		return x
	}
	if _, ok := x.declaredAt(l); ok {
		return x
	}
	secure := l.WithHTTPS()
	if _, ok := x.declaredAt(secure); ok {
		// Routes judge the path and the query as they were written.
		x.Resource = secure.Origin() + written.RequestURI()
		x.note("The URL is declared only as https, so the pod's proxy calls it over TLS.")
	}
	return x
}

// hasOutboundProxy reports whether the pod's calls pass a proxy, or will once it is injected.
func (x pod) hasOutboundProxy() bool {
	return x.awaitsInjection() || slices.ContainsFunc(x.proxies, func(p check.Proxy) bool { return p.Flag("outbound") != "" })
}

// checkService fails if the Service of the URL that is called leads to no pod at its port. Otherwise it records no step.
func (x call) checkService() {
	l, err := uri.Parse(x.Resource)
	if err != nil || x.Result == Failed {
		return
	}
	// What cannot be read shows no fault.
	services, _ := x.ServicesIn(x.resource.Ref.Namespace)
	workloads, _ := x.PodsIn(x.resource.Ref.Namespace)
	namespace := check.NewNamespace(services, workloads)
	for _, place := range x.Catalog.View().Spellings(l, x.client.Namespace) {
		if problem := namespace.PortProblem(place); problem != "" {
			x.begin("service")
			x.fail("NoServicePort", &Fix{Advice: "Until the API's owner mends that, the call cannot connect."}, "the token is good, but %s", problem)
			return
		}
	}
}
