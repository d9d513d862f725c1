package names

import "strings"

// RotateAnnotation, on a Secret that the operator made, asks it to replace what the Secret holds. The write that does
// so takes the annotation away, so it is acted on once. Any value but RotateCompromised asks for an overlap.
const (
	RotateAnnotation  = "lanyard.dev/rotate"
	RotateGracefully  = "gracefully"
	RotateCompromised = "compromised"
)

// ServerTLS names the Secret with the serving certificates of an AuthorizationServer.
func ServerTLS(server string) string { return ServerService(server) + "-tls" }

// Certificate names a cluster-scoped object's cert-manager Certificate, and the Secret that cert-manager fills.
func Certificate(kind, name string) string {
	return "lanyard-cert-" + strings.ToLower(kind) + "-" + name
}
