//go:build interop

package valkey_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	valkeygo "github.com/valkey-io/valkey-go"

	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/porttest"
	"github.com/lanyard-oauth/lanyard/internal/store"
	"github.com/lanyard-oauth/lanyard/internal/store/valkey"
)

// process is a real valkey-server on loopback.
type process struct {
	t    *testing.T
	dir  string
	port int
	args []string
	cmd  *exec.Cmd
}

// serve starts a server with these lines of configuration.
func serve(t *testing.T, lines ...string) *process {
	t.Helper()
	p := &process{t: t, dir: t.TempDir(), port: porttest.Valkey.Port(t)}
	p.args = []string{filepath.Join(p.dir, "valkey.conf")}
	if len(lines) > 0 && strings.HasPrefix(lines[0], "sentinel") {
		p.args = append(p.args, "--sentinel")
	} else {
		lines = append(lines, `save ""`, "repl-diskless-sync-delay 0")
	}
	lines = append(lines, "bind 127.0.0.1", fmt.Sprint("port ", p.port), "dir "+p.dir)
	check(t, os.WriteFile(p.args[0], []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	p.start()
	t.Cleanup(p.kill)
	return p
}

func (p *process) start() {
	p.t.Helper()
	p.cmd = exec.Command("valkey-server", p.args...)
	check(p.t, p.cmd.Start())
	eventually(p.t, func() error {
		_, err := p.try("PING")
		return err
	})
}

func (p *process) kill() { _, _ = p.cmd.Process.Kill(), p.cmd.Wait() }

func (p *process) address() string { return "127.0.0.1:" + strconv.Itoa(p.port) }

func (p *process) url() string { return "valkey://" + p.address() }

func (p *process) try(words ...string) (string, error) {
	client, err := valkeygo.NewClient(valkeygo.ClientOption{InitAddress: []string{p.address()}, ForceSingleClient: true, DisableCache: true, DisableRetry: true})
	if err != nil {
		return "", err
	}
	defer client.Close()
	value, err := client.Do(context.Background(), client.B().Arbitrary(words...).Build()).ToAny()
	return fmt.Sprint(value), err
}

func (p *process) do(words ...string) string {
	p.t.Helper()
	out, err := p.try(words...)
	check(p.t, err)
	return out
}

// await waits until a command's answer holds want.
func (p *process) await(want string, words ...string) {
	p.t.Helper()
	eventually(p.t, func() error {
		if out, err := p.try(words...); err != nil || !strings.Contains(out, want) {
			return fmt.Errorf("%v gave no %q: %s (%w)", words, want, out, err)
		}
		return nil
	})
}

// withTLS returns a server that wants TLS and a password.
func withTLS(t *testing.T) valkey.Config {
	t.Helper()
	authority, err := pki.NewCA(time.Now())
	check(t, err)
	ca, err := pki.ParseCA(authority)
	check(t, err)
	pair, err := ca.Issue([]string{"127.0.0.1"}, time.Now())
	check(t, err)
	file, port := filepath.Join(t.TempDir(), "tls.pem"), porttest.Valkey.Port(t)
	check(t, os.WriteFile(file, append(pair.Certificate, pair.Key...), 0o600))
	serve(t, fmt.Sprint("tls-port ", port), "tls-cert-file "+file, "tls-key-file "+file, "tls-auth-clients no",
		"user lanyard on >secret ~{lanyard:* +@all -@admin -flushall")
	return valkey.Config{URL: fmt.Sprintf("valkeys://lanyard:secret@127.0.0.1:%d/2\n", port), CABundle: string(authority.Certificate)}
}

func withSentinel(t *testing.T) (config valkey.Config, primary, replica *process) {
	t.Helper()
	primary = serve(t)
	replica = serve(t, fmt.Sprint("replicaof 127.0.0.1 ", primary.port))
	replica.await("master_link_status:up", "INFO", "replication")
	sentinel := serve(t, fmt.Sprintf("sentinel monitor main 127.0.0.1 %d 1", primary.port), "sentinel down-after-milliseconds main 2000", "sentinel failover-timeout main 3000")
	sentinel.await("master-link-status:ok", "SENTINEL", "REPLICAS", "main")
	return valkey.Config{URL: sentinel.url() + "?master_set=main"}, primary, replica
}

func withCluster(t *testing.T) valkey.Config {
	t.Helper()
	var nodes []*process
	for _, slots := range [][2]string{{"0", "5000"}, {"5001", "11000"}, {"11001", "16383"}} {
		bus := strconv.Itoa(porttest.Valkey.Port(t))
		node := serve(t, "cluster-enabled yes", "cluster-port "+bus)
		node.do("CLUSTER", "ADDSLOTSRANGE", slots[0], slots[1])
		node.do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(len(nodes)+1))
		for _, other := range nodes {
			other.do("CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(node.port), bus)
		}
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		node.await("cluster_state:ok", "CLUSTER", "INFO")
	}
	return valkey.Config{URL: nodes[0].url()}
}

// backend gives each test data of its own.
func backend(config valkey.Config) func(*testing.T) func(store.Options) (store.Store, error) {
	return func(t *testing.T) func(store.Options) (store.Store, error) {
		own := config
		own.Name = rand.Text()
		return func(options store.Options) (store.Store, error) { return valkey.Open(t.Context(), own, options) }
	}
}

func eventually(t *testing.T, attempt func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		err := attempt()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
