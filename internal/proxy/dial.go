package proxy

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
)

var errLoop = errors.New("that is the outbound proxy's own address")

// dialExcept refuses to connect to the outbound proxy at own, which may be nil. Outbound that would be a loop, and
// inbound it would let callers act as the pod.
func dialExcept(own net.Addr) dialFunc {
	dialer := &net.Dialer{Timeout: dialTimeout}
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dialer.DialContext(ctx, network, address)
		if err == nil && own != nil && conn.RemoteAddr().String() == own.String() {
			_ = conn.Close()
			return nil, errLoop
		}
		return conn, err
	}
}

// tlsDialer trusts the system's authorities and those in a file that may change, or be missing.
type tlsDialer struct {
	dial   dialFunc
	caFile string

	mu     sync.Mutex
	bundle []byte         // the file as it was last read
	roots  *x509.CertPool // nil until the first connection, since the system's take megabytes
}

// offering returns a dialer that offers one application protocol.
func (d *tlsDialer) offering(protocol string) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		return d.connect(ctx, network, address, protocol)
	}
}

func (d *tlsDialer) connect(ctx context.Context, network, address, protocol string) (net.Conn, error) {
	roots, err := d.currentRoots()
	if err != nil {
		return nil, err
	}
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	plain, err := d.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(plain, &tls.Config{MinVersion: tls.VersionTLS12, ServerName: host, RootCAs: roots, NextProtos: []string{protocol}})
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = plain.Close()
		return nil, err
	}
	return conn, nil
}

func (d *tlsDialer) currentRoots() (*x509.CertPool, error) {
	bundle, err := os.ReadFile(d.caFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.roots != nil && bytes.Equal(bundle, d.bundle) {
		return d.roots, nil
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		return nil, err
	}
	if len(bundle) > 0 && !roots.AppendCertsFromPEM(bundle) {
		return nil, fmt.Errorf("%s holds no certificate", d.caFile)
	}
	d.bundle, d.roots = bundle, roots
	return roots, nil
}
