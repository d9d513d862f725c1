package workload

// What Lanyard's own ends of a call agree on.
const (
	// ProtocolMarker is the last ALPN name that a Transport offers. No server selects it. It asks a server that also
	// has a certificate of its own for the pod's.
	ProtocolMarker = "lanyard"
	// HeaderAppAuthorization carries an app's own Authorization header from one of Lanyard's proxies to another, over
	// mutual TLS alone.
	HeaderAppAuthorization = "Lanyard-App-Authorization"
	// MetadataPath is where a resource's metadata is, followed by the path of its URL if that has one (RFC 9728).
	MetadataPath = "/.well-known/oauth-protected-resource"
)

// The headers in which an app tells the outbound proxy what [WithSubjectToken], [WithScopes] and [WithAgent] tell a
// Transport. A subject token never leaves the pod.
const (
	HeaderSubjectToken = "Lanyard-Subject-Token"
	HeaderScope        = "Lanyard-Scope"
	HeaderAgent        = "Lanyard-Agent"
)
