package issuerapi

// Serving is what a pod needs to verify the requests to the resources that one of its clients serves.
type Serving struct {
	Resources []ServedResource `json:"resources"`
	// MaxDepth is the server's limit on a delegation chain.
	MaxDepth int `json:"max_depth,omitempty"`
	// ClusterDomain ends the full names of Services.
	ClusterDomain string `json:"cluster_domain"`
	// ClientPrefix begins the ID of every OAuthClient, and is followed by its namespace.
	ClientPrefix string `json:"client_prefix"`
}

// ServedResource is a Ready ProtectedResource.
type ServedResource struct {
	ID string `json:"id"`
	// URLs has one spelling of each place where it is called.
	URLs        []string `json:"urls"`
	Scopes      []string `json:"scopes,omitempty"`
	Online      bool     `json:"online,omitempty"`
	AllowBearer bool     `json:"allow_bearer,omitempty"`
}
