package pki

import (
	"crypto/tls"
	"fmt"
	"path/filepath"
	"sync"
	"time"
)

const reloadAfter = 5 * time.Second

// ServerConfig returns a TLS configuration that serves tls.crt and tls.key of dir, and follows their renewal. While
// they cannot be read it keeps the last good pair.
func ServerConfig(dir string) (*tls.Config, error) {
	load := func() (tls.Certificate, error) {
		return tls.LoadX509KeyPair(filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key"))
	}
	first, err := load()
	if err != nil {
		return nil, fmt.Errorf("reading the serving certificate: %w", err)
	}
	var mu sync.Mutex
	current, at := &first, time.Now()
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			mu.Lock()
			defer mu.Unlock()
			if time.Since(at) > reloadAfter {
				if renewed, err := load(); err == nil {
					current = &renewed
				}
				at = time.Now()
			}
			return current, nil
		},
	}, nil
}
