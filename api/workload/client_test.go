package workload_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/lanyard-oauth/lanyard/api/workload"
)

// serve answers on the socket that LANYARD_SOCKET names. The agent's own tests use this client too.
func serve(t *testing.T, answer func(n int64, w http.ResponseWriter, r *http.Request)) *atomic.Int64 {
	t.Helper()
	dir, err := os.MkdirTemp("", "ly")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	t.Setenv(workload.SocketEnv, filepath.Join(dir, "api.sock"))
	listener, err := net.Listen("unix", os.Getenv(workload.SocketEnv))
	if err != nil {
		t.Fatal(err)
	}
	var calls atomic.Int64
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { answer(calls.Add(1), w, r) })}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	return &calls
}

func refuse(status int, code string) func(int64, http.ResponseWriter, *http.Request) {
	return func(_ int64, w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		fmt.Fprintf(w, `{"error": %q, "error_description": "why"}`, code)
	}
}

func TestTriesAgainWithAFreshProof(t *testing.T) {
	serve(t, func(n int64, w http.ResponseWriter, r *http.Request) {
		switch n {
		case 1:
			panic(http.ErrAbortHandler)
		case 2:
			refuse(503, "temporarily_unavailable")(n, w, r)
		default:
			fmt.Fprintf(w, `{"assertion": %q}`, r.Header.Get("DPoP"))
		}
	})
	proofs := 0
	got, err := workload.New(workload.Options{}).Assertion(t.Context(), workload.AssertionRequest{
		OwnProof: func() (string, error) { proofs++; return fmt.Sprint("proof-", proofs), nil },
	})
	if err != nil || got.Assertion != "proof-3" {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestRefusalIsReturnedAtOnce(t *testing.T) {
	calls := serve(t, refuse(400, "invalid_scope"))
	_, err := workload.New(workload.Options{}).Token(t.Context(), workload.TokenRequest{})
	got, ok := errors.AsType[*workload.Error](err)
	if !ok || *got != (workload.Error{Code: "invalid_scope", Description: "why", Status: 400}) || got.Temporary() || calls.Load() != 1 {
		t.Errorf("got %#v after %d calls", err, calls.Load())
	}
}

func TestGivesUp(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	serve(t, refuse(503, "temporarily_unavailable"))
	_, err := workload.New(workload.Options{Patience: 50 * time.Millisecond}).Identity(ctx)
	if got, ok := errors.AsType[*workload.Error](err); !ok || !got.Temporary() {
		t.Errorf("out of patience, got %v", err)
	}
	cancel()
	if _, err := workload.New(workload.Options{Patience: time.Hour}).Identity(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("with an ended context, got %v", err)
	}
}

func TestTheVolumeIsBlamedOnlyForAMissingSocket(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	serve(t, func(_ int64, _ http.ResponseWriter, r *http.Request) {
		cancel()
		<-r.Context().Done()
	})
	if _, err := workload.New(workload.Options{}).Identity(ctx); !errors.Is(err, context.Canceled) || strings.Contains(err.Error(), "volume") {
		t.Errorf("while the node agent holds the request, got %v", err)
	}
	missing := workload.New(workload.Options{Socket: os.Getenv(workload.SocketEnv) + "2", Patience: -1})
	if _, err := missing.Identity(t.Context()); err == nil || !strings.Contains(err.Error(), "volume") {
		t.Errorf("with no socket, got %v", err)
	}
}

func TestFurtherParameters(t *testing.T) {
	serve(t, func(_ int64, w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, `{"access_token": %q}`, body)
	})
	client := workload.New(workload.Options{})
	request := workload.TokenRequest{GrantType: "refresh_token", Parameters: map[string]string{"refresh_token": `a"b`}}
	if got, err := client.Token(t.Context(), request); err != nil || got.AccessToken != `{"grant_type":"refresh_token","refresh_token":"a\"b"}` {
		t.Errorf("got %v, %v", got, err)
	}
	request.Parameters["grant_type"] = "other"
	if _, err := client.Token(t.Context(), request); err == nil || !strings.Contains(err.Error(), "grant_type is set both") {
		t.Errorf("got %v", err)
	}
}

func TestNeitherTheClientNorTheAgentsCoreLinksKubernetes(t *testing.T) {
	out, err := exec.Command("go", "list", "-deps", ".", "../../internal/agent").CombinedOutput()
	if err != nil || strings.Contains(string(out), "k8s.io/") {
		t.Errorf("%v\n%s", err, out)
	}
}
