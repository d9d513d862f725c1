// Package names holds the names that the chart, the operator and the other roles agree on.
package names

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
)

// The CSI driver, and the audiences of the tokens that the issuer reviews.
const (
	Driver        = "lanyard.dev"
	PodAudience   = "lanyard.dev/pod"
	AgentAudience = "lanyard.dev/agent"
)

// DefaultNamespace is Lanyard's own namespace, unless an installation chooses another.
const DefaultNamespace = "lanyard-system"

// Objects in Lanyard's namespace.
const (
	Issuer       = "lanyard-issuer" // Service and ServiceAccount
	Agent        = "lanyard-agent"  // ServiceAccount
	Server       = "lanyard-server" // ClusterRole of every server, and ServiceAccount of those with a volume or Valkey
	CA           = "lanyard-ca"     // Secret and ConfigMap
	IssuerTLS    = "lanyard-issuer-tls"
	ScraperTLS   = "lanyard-scraper-tls" // Secret with the client certificate that reads the metrics of proxies
	IdentityMap  = "lanyard-identity"
	ServerMTLS   = 9443 // port of a server's Service and container
	CAFile       = "ca.crt"
	KeyringFile  = "keyring.json"
	IdentityFile = "identityURL"
)

// The CA that signs the certificates of pods.
const (
	// WorkloadCA is its Secret, which also has the bundle of trusted CAs as CAFile.
	WorkloadCA = "lanyard-workload-ca"
	// WorkloadCAFile is that bundle in a pod's volume.
	WorkloadCAFile = "workload-ca.crt"
)

// StorageSecretFile is the key in the Secret that ServerStorageSecret names, and its file beside KeyringFile.
const StorageSecretFile = "storage.key"

// Keys of the Secrets that custom resources name.
const (
	RegistrationTokenKey = "initialAccessToken" // foreignClients.registration
	LoginSecretKey       = "clientSecret"       // a trusted issuer's login
	MACKey               = "key"                // a ClientAttester's macSecretRef
	ValkeyURLKey         = "url"                // storage.valkey
)

// RotateAnnotation, on a Secret that the operator made, asks it to replace what the Secret holds. The write that does
// so takes the annotation away, so it is acted on once. Any value but RotateCompromised asks for an overlap.
const (
	RotateAnnotation  = "lanyard.dev/rotate"
	RotateGracefully  = "gracefully"
	RotateCompromised = "compromised"
)

// ServerService names the Service and Deployment of an AuthorizationServer.
func ServerService(server string) string { return Server + "-" + server }

// ServiceURL returns the URL of a Service's port 443.
func ServiceURL(service, namespace string) string {
	return "https://" + service + "." + namespace + ".svc"
}

// KeySecret names the Secret that holds an object's keyring. A namespace and a name can be joined in more than one
// way and can be too long together, so a namespaced object's Secret ends in a hash.
func KeySecret(kind, namespace, name string) string {
	secret := "lanyard-keys-" + strings.ToLower(kind) + "-"
	if namespace == "" {
		return secret + name
	}
	sum := sha256.Sum256([]byte(namespace + "/" + name))
	return secret + namespace + "-" + hex.EncodeToString(sum[:16])
}

// ServerStorageSecret names the Secret with the key that encrypts the records of an AuthorizationServer.
func ServerStorageSecret(server string) string { return "lanyard-storage-" + server }

// StoreSecretCount is how many Secrets hold a server's store in the Kubernetes API.
const StoreSecretCount = 33

// StoreSecrets names those Secrets, in order.
func StoreSecrets(server string) []string {
	secrets := make([]string, StoreSecretCount)
	for i := range secrets {
		secrets[i] = fmt.Sprintf("lanyard-store-%s-%02d", server, i)
	}
	return secrets
}

// ServerTLS names the Secret with the serving certificates of an AuthorizationServer.
func ServerTLS(server string) string { return ServerService(server) + "-tls" }

// Certificate names a cluster-scoped object's cert-manager Certificate, and the Secret that cert-manager fills.
func Certificate(kind, name string) string {
	return "lanyard-cert-" + strings.ToLower(kind) + "-" + name
}
