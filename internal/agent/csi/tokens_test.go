package csi_test

import (
	"testing"

	"google.golang.org/grpc/codes"
)

// The kubelet fills one of the two places, and a pod's author can fill the other.
func TestTokensInBothPlacesAreRefused(t *testing.T) {
	n := newNode(t)
	r := n.volume("a")
	r.Secrets = map[string]string{keyTokens: tokens("another-token")}
	wantStatus(t, n.publish(r), codes.InvalidArgument, "from volumeAttributes and from the Secret")
	if n.record() != "" {
		t.Error("a token was stored")
	}
}
