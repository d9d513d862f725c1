package names

// What injection reads from a pod, and what it adds. internal/cli/inject/rules.yaml has the rest.
const (
	InjectLabel             = "lanyard.dev/inject"
	ServeAnnotation         = "lanyard.dev/serve"
	ResourceAnnotation      = "lanyard.dev/resource"
	NetworkPolicyAnnotation = "lanyard.dev/network-policy"
	InjectedProxy           = "lanyard-proxy" // the container
	// InjectedPort is where an injected proxy serves.
	InjectedPort = 14080
	// ProxyStatusPath is where a proxy's health port serves a ProxyStatus.
	ProxyStatusPath = "/status"
)

// ProxyStatus is what a proxy tells "lanyard doctor".
type ProxyStatus struct {
	// Problem says why the proxy is not ready. It is empty if it is.
	Problem string `json:"problem,omitempty"`
	// Bypassed is set if the proxy enforces a resource, and callers can reach the app without passing it.
	Bypassed bool `json:"bypassed,omitempty"`
	// AppExposed is set if the app, and not the proxy, has the app's port on the pod's address.
	AppExposed bool `json:"appExposed,omitempty"`
}
