package v1alpha1

// StatusHolder is an object of any of the six kinds.
// +kubebuilder:object:generate=false
type StatusHolder interface {
	// CommonStatus returns the part of status that every kind has.
	CommonStatus() *Status
}

// CommonStatus implements StatusHolder.
func (in *AuthorizationServer) CommonStatus() *Status { return &in.Status.Status }

// CommonStatus implements StatusHolder.
func (in *ClientAttester) CommonStatus() *Status { return &in.Status.Status }

// CommonStatus implements StatusHolder.
func (in *InstanceIssuer) CommonStatus() *Status { return &in.Status.Status }

// CommonStatus implements StatusHolder.
func (in *InstanceRevocation) CommonStatus() *Status { return &in.Status.Status }

// CommonStatus implements StatusHolder.
func (in *OAuthClient) CommonStatus() *Status { return &in.Status.Status }

// CommonStatus implements StatusHolder.
func (in *ProtectedResource) CommonStatus() *Status { return &in.Status.Status }
