package names

// MaxClients is how many OAuthClients may select one pod. It bounds the issuer's work of describing a pod.
const MaxClients = 64
