package dev

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
)

// keyrings is a folder that stands in for the operator's key Secrets.
type keyrings string

func (k keyrings) path(secret string) string { return filepath.Join(string(k), secret+".json") }

// load is a keys.Loader.
func (k keyrings) load(_ context.Context, secret string) ([]byte, error) {
	return os.ReadFile(k.path(secret))
}

// rotate brings a ring up to date, and returns its public keys. It leaves one that it cannot read as it is.
func (k keyrings) rotate(secret string, policy keys.Policy, now time.Time) (jwks string, err error) {
	var ring keys.Ring
	data, err := os.ReadFile(k.path(secret))
	if err == nil {
		ring, err = keys.Parse(data)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("%s: %w", k.path(secret), err)
	}
	ring, changed, _, err := ring.Rotate(policy, now)
	if err != nil {
		return "", err
	}
	if changed {
		if data, err = ring.Marshal(); err != nil {
			return "", err
		}
		if err := writeFile(k.path(secret), data, 0o600); err != nil {
			return "", err
		}
	}
	return ring.JWKS()
}

// publish writes public keys where the operator would.
func publish(v manifest.Value, jwks string) {
	switch v := v.(type) {
	case *v1alpha1.AuthorizationServer:
		v.Status.JWKS = jwks
	case *v1alpha1.InstanceIssuer:
		v.Status.JWKS = jwks
	case *v1alpha1.ClientAttester:
		v.Status.JWKS = jwks
	case *v1alpha1.OAuthClient:
		v.Status.JWKS = jwks
	}
}
