package workload

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/lanyard-oauth/lanyard/internal/cache"
	"github.com/lanyard-oauth/lanyard/internal/names"
)

// keptCertificates holds a Transport's certificates, one for each client that it calls as.
type keptCertificates struct {
	socket *Client

	mu       sync.Mutex // is held while one is added
	byClient *cache.LRU[string, *keptCertificate]
}

func newKeptCertificates(socket *Client) *keptCertificates {
	options := cache.Options[*keptCertificate]{MaxEntries: names.MaxClients, OnRemove: (*keptCertificate).pause}
	return &keptCertificates{socket: socket, byClient: cache.NewLRU[string](options)}
}

// of returns the certificate of a client. A new client may have replaced another, so the others are followed no further
// until a call needs them.
func (k *keptCertificates) of(client string) *keptCertificate {
	if kept, found := k.byClient.Get(client); found {
		return kept
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	kept, found := k.byClient.Get(client)
	if !found {
		k.pause()
		kept = &keptCertificate{socket: k.socket, client: client}
		k.byClient.Add(client, kept, 0)
	}
	return kept
}

// pause stops following each certificate until its next call.
func (k *keptCertificates) pause() {
	for _, client := range k.byClient.Keys() {
		if kept, found := k.byClient.Peek(client); found {
			kept.pause()
		}
	}
}

// keptCertificate follows the pod's certificate for a Transport, from when a call first needs it. A Transport has no
// Close, so that ends when its idle connections are closed, or when it is collected.
type keptCertificate struct {
	socket *Client
	client string

	mu      sync.Mutex // is held while source and cleanup change
	source  atomic.Pointer[CertificateSource]
	cleanup runtime.Cleanup
}

func (k *keptCertificate) follow() *CertificateSource {
	if source := k.source.Load(); source != nil {
		return source
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.source.Load() == nil {
		source := k.socket.NewCertificateSource(k.client)
		k.cleanup = runtime.AddCleanup(k, func(stop context.CancelFunc) { stop() }, source.stop)
		k.source.Store(source)
	}
	return k.source.Load()
}

// current returns the certificate, or why there is none.
func (k *keptCertificate) current(ctx context.Context) (*Certificate, error) {
	for {
		source := k.follow()
		certificate, err := source.Current(ctx)
		if err == nil || k.source.Load() == source { // Otherwise pause has cut its request short.
			return certificate, err
		}
	}
}

// pause stops following the certificate until the next call.
func (k *keptCertificate) pause() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if source := k.source.Swap(nil); source != nil {
		k.cleanup.Stop()
		source.Close()
	}
}
