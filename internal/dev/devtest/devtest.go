// Package devtest gives a test a whole Lanyard, from manifests.
package devtest

import (
	"crypto/tls"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/manifest"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

// Env is a dev.Env that fails its test on an error, and is closed when that ends.
type Env struct {
	*dev.Env
	t testing.TB
}

// Parse reads YAML documents as one manifest.
func Parse(t testing.TB, documents ...string) []manifest.Object {
	t.Helper()
	objects, err := manifest.Parse("test.yaml", []byte(strings.Join(documents, "\n---\n")))
	if err != nil {
		t.Fatal(err)
	}
	return objects
}

// Start serves the documents from a new directory. Each object must be Ready.
func Start(t testing.TB, documents ...string) *Env {
	t.Helper()
	e := StartWith(t, dev.Config{}, documents...)
	for _, v := range e.Report().Verdicts {
		if !v.Ready {
			t.Fatal(v)
		}
	}
	return e
}

// StartWith serves the documents, Ready or not. It fills in the directory and the log if config leaves them out.
func StartWith(t testing.TB, config dev.Config, documents ...string) *Env {
	t.Helper()
	if config.Dir == "" {
		config.Dir = t.TempDir()
	}
	if config.Log == nil {
		config.Log = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	}
	env, err := dev.Start(config, Parse(t, documents...))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := env.Close(); err != nil {
			t.Error(err)
		}
	})
	return &Env{Env: env, t: t}
}

// Replace makes the documents all that there is.
func (e *Env) Replace(documents ...string) {
	e.t.Helper()
	if err := e.Apply(Parse(e.t, documents...)); err != nil {
		e.t.Fatal(err)
	}
}

// Pod returns a client of the socket of the pod "namespace/name". It tries each call once.
func (e *Env) Pod(name string) *workload.Client {
	e.t.Helper()
	socket, ok := e.Report().Sockets[name]
	if !ok {
		e.t.Fatalf("there is no pod %s", name)
	}
	client := workload.New(workload.Options{Socket: socket, Patience: -1})
	e.t.Cleanup(client.Close)
	return client
}

// HTTP returns a client that trusts the issuer and the servers, and presents the certificates if it is asked.
func (e *Env) HTTP(certificates ...tls.Certificate) *http.Client {
	e.t.Helper()
	bundle, err := os.ReadFile(e.Report().CA)
	if err != nil {
		e.t.Fatal(err)
	}
	roots, err := pki.Pool(bundle)
	if err != nil {
		e.t.Fatal(err)
	}
	transport := &http.Transport{TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots, Certificates: certificates}}
	e.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: time.Minute}
}

// Eventually waits until check returns nil, as it must for what reaches the agent by its watch.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}
