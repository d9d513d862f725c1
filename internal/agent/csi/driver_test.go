package csi_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	registration "k8s.io/kubelet/pkg/apis/pluginregistration/v1"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/agent"
	"github.com/lanyard-oauth/lanyard/internal/agent/csi"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

const (
	podUID    = "0b6f3c1e-7a52-4d09-9c44-5e1d2f8a6b37"
	keyTokens = "csi.storage.k8s.io/serviceAccount.tokens"
)

// node plays the kubelet to a driver whose issuer is never there.
type node struct {
	t      *testing.T
	dir    string
	driver *csi.Driver
	stop   func()
	spec.NodeClient
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func newNode(t *testing.T) *node {
	t.Parallel()
	dir, err := os.MkdirTemp("", "ly")
	check(t, err)
	n := &node{t: t, dir: dir, stop: func() {}}
	t.Cleanup(func() {
		n.stop()
		_ = os.RemoveAll(dir)
	})
	ca, err := pki.NewCA(time.Now())
	check(t, err)
	check(t, os.WriteFile(n.path("ca.crt"), ca.Certificate, 0o600))
	check(t, os.Mkdir(n.path("pods"), 0o750))
	n.start()
	return n
}

func (n *node) path(parts ...string) string { return filepath.Join(n.dir, filepath.Join(parts...)) }

func (n *node) registrationSocket() string { return n.path("plugins_registry", "lanyard.dev-reg.sock") }

func (n *node) record() string {
	data, _ := os.ReadFile(n.path("state", "pod-"+podUID+".json"))
	return string(data)
}

func (n *node) dial(path string) *grpc.ClientConn {
	n.t.Helper()
	eventually(n.t, path+" is there", func() bool { return exists(path) })
	conn, err := grpc.NewClient("unix://"+path, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	check(n.t, err)
	n.t.Cleanup(func() { conn.Close() })
	return conn
}

func (n *node) start() {
	n.t.Helper()
	a, err := agent.New(agent.Config{
		IssuerURL: "https://issuer.invalid", CAFile: n.path("ca.crt"), StateDir: n.path("state"), Hold: time.Second,
		AgentToken: func() (string, error) { return "", errors.New("none") }, // so it dials nothing
	})
	check(n.t, err)
	n.driver, err = csi.New(a, csi.Config{NodeName: "node-1", KubeletDir: n.dir, Version: "v1", Log: slog.New(slog.DiscardHandler)})
	check(n.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	for _, run := range []func(context.Context) error{a.Run, n.driver.Run} {
		running.Go(func() {
			if err := run(ctx); err != nil {
				n.t.Error(err)
			}
		})
	}
	n.stop = func() { cancel(); running.Wait() }
	info, err := registration.NewRegistrationClient(n.dial(n.registrationSocket())).GetInfo(ctx, &registration.InfoRequest{})
	check(n.t, err)
	if info.GetType() != registration.CSIPlugin || info.GetName() != "lanyard.dev" || info.GetSupportedVersions()[0] != "1.0.0" {
		n.t.Fatalf("got %v", info)
	}
	n.NodeClient = spec.NewNodeClient(n.dial(info.GetEndpoint()))
}

func tokens(token string) string {
	return fmt.Sprintf(`{"lanyard.dev/pod": {"token": %q, "expirationTimestamp": "2100-01-01T00:00:00Z"}}`, token)
}

// volume prepares what the kubelet does before it publishes. The socket's path is too long to bind.
func (n *node) volume(name string) *spec.NodePublishVolumeRequest {
	n.t.Helper()
	dir := n.path("pods", podUID, "volumes", "kubernetes.io~csi", name+"-with-a-name-of-some-length")
	check(n.t, os.MkdirAll(dir, 0o750))
	check(n.t, os.WriteFile(filepath.Join(dir, "vol_data.json"), []byte(`{"driverName": "lanyard.dev"}`), 0o600))
	return &spec.NodePublishVolumeRequest{
		VolumeId: "csi-" + name, TargetPath: filepath.Join(dir, "mount"), Readonly: true,
		VolumeCapability: &spec.VolumeCapability{AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{}}},
		VolumeContext: map[string]string{
			"csi.storage.k8s.io/ephemeral": "true", "csi.storage.k8s.io/pod.uid": podUID, "csi.storage.k8s.io/pod.name": "checkout",
			keyTokens: tokens("first-token"),
		},
	}
}

func (n *node) publish(r *spec.NodePublishVolumeRequest) error {
	_, err := n.NodePublishVolume(n.t.Context(), r)
	return err
}

func (n *node) unpublish(r *spec.NodePublishVolumeRequest) error {
	_, err := n.NodeUnpublishVolume(n.t.Context(), &spec.NodeUnpublishVolumeRequest{VolumeId: r.GetVolumeId(), TargetPath: r.GetTargetPath()})
	return err
}

// wantAnswer calls the volume's socket by a short path, as a container does.
func (n *node) wantAnswer(r *spec.NodePublishVolumeRequest, phrase string) {
	n.t.Helper()
	link := n.path(r.GetVolumeId())
	if !exists(link) {
		check(n.t, os.Symlink(r.GetTargetPath(), link))
	}
	client := workload.New(workload.Options{Socket: filepath.Join(link, "api.sock"), Patience: -1})
	defer client.Close()
	if _, err := client.Identity(n.t.Context()); err == nil || !strings.Contains(err.Error(), phrase) {
		n.t.Errorf("want %q, got %v", phrase, err)
	}
}

// The agent reads its own token only once it has the pod's.
const (
	hasToken   = "cannot read its own token"
	lacksToken = "waiting for the kubelet"
)

func wantStatus(t *testing.T, err error, code codes.Code, phrase string) {
	t.Helper()
	if status.Code(err) != code || !strings.Contains(err.Error(), phrase) || strings.Contains(err.Error(), "first-token") {
		t.Errorf("want %v with %q, got %v", code, phrase, err)
	}
}

func TestRegistration(t *testing.T) {
	n := newNode(t)
	notify := func(registered bool) {
		_, err := registration.NewRegistrationClient(n.dial(n.registrationSocket())).
			NotifyRegistrationStatus(t.Context(), &registration.RegistrationStatus{PluginRegistered: registered})
		check(t, err)
	}
	if info, err := n.NodeGetInfo(t.Context(), &spec.NodeGetInfoRequest{}); err != nil || info.GetNodeId() != "node-1" {
		t.Errorf("got %v, %v", info, err)
	}
	if got, err := n.NodeGetCapabilities(t.Context(), &spec.NodeGetCapabilitiesRequest{}); err != nil || len(got.GetCapabilities()) != 0 {
		t.Errorf("got %v, %v", got, err)
	}
	plugin := spec.NewIdentityClient(n.dial(n.path("plugins", "lanyard.dev", "csi.sock")))
	if info, err := plugin.GetPluginInfo(t.Context(), &spec.GetPluginInfoRequest{}); err != nil || info.GetName() != "lanyard.dev" {
		t.Errorf("got %v, %v", info, err)
	}

	first, err := os.Lstat(n.registrationSocket())
	check(t, err)
	if notify(false); n.driver.Ready() == nil {
		t.Error("ready although the kubelet refused")
	}
	eventually(t, "a new socket invites the kubelet again", func() bool {
		now, err := os.Lstat(n.registrationSocket())
		return err == nil && now.ModTime().After(first.ModTime())
	})
	notify(true)
	check(t, n.driver.Ready())
	if n.stop(); exists(n.registrationSocket()) {
		t.Error("the registration outlived the driver")
	}
}

func TestLifeOfAVolume(t *testing.T) {
	n := newNode(t)
	first, second := n.volume("a"), n.volume("b")
	check(t, n.publish(first))
	check(t, n.publish(second))
	n.wantAnswer(first, hasToken)
	if info, err := os.Stat(first.GetTargetPath()); err != nil || info.Mode().Perm() != 0o755 || !exists(first.GetTargetPath()+"/ca.crt") {
		t.Errorf("the target is %v, %v", info, err)
	}

	delete(first.VolumeContext, keyTokens)
	first.Secrets = map[string]string{keyTokens: tokens("second-token")}
	if check(t, n.publish(first)); !strings.Contains(n.record(), "second-token") {
		t.Error("the new token was not stored")
	}

	n.stop()
	n.start()
	n.wantAnswer(second, hasToken)

	if check(t, n.unpublish(first)); exists(first.GetTargetPath()) || n.record() == "" {
		t.Error("want the first target gone, and the record kept")
	}
	for range 2 {
		if check(t, n.unpublish(second)); exists(second.GetTargetPath()) || n.record() != "" {
			t.Error("want the second target and the record gone")
		}
	}
	check(t, os.RemoveAll(n.path("pods", podUID)))
	check(t, n.unpublish(second))
}

func TestSocketsReturnAfterTheStateIsLost(t *testing.T) {
	n := newNode(t)
	ours, foreign, refused := n.volume("a"), n.volume("b"), n.volume("c")
	check(t, n.publish(ours))
	check(t, n.publish(foreign))
	n.stop()
	check(t, os.WriteFile(filepath.Join(foreign.GetTargetPath(), "..", "vol_data.json"), []byte(`{"driverName": "other.example"}`), 0o600))
	check(t, os.RemoveAll(n.path("state")))
	n.start()
	n.wantAnswer(ours, lacksToken)
	n.wantAnswer(foreign, "connection refused")
	if exists(refused.GetTargetPath()) {
		t.Error("a volume that was never published is served")
	}
	check(t, n.publish(ours))
	n.wantAnswer(ours, hasToken)
}

func TestBadRequestIsFinalOnlyForANewVolume(t *testing.T) {
	n := newNode(t)
	running := n.volume("running")
	check(t, n.publish(running))
	for phrase, spoil := range map[string]func(*spec.NodePublishVolumeRequest){
		"readOnly: true":   func(r *spec.NodePublishVolumeRequest) { r.Readonly = false },
		"a file system":    func(r *spec.NodePublishVolumeRequest) { r.VolumeCapability = nil },
		"PersistentVolume": func(r *spec.NodePublishVolumeRequest) { r.VolumeContext["csi.storage.k8s.io/ephemeral"] = "false" },
		"podInfoOnMount":   func(r *spec.NodePublishVolumeRequest) { r.VolumeContext["csi.storage.k8s.io/pod.uid"] = "another" },
		"tokenRequests": func(r *spec.NodePublishVolumeRequest) {
			r.VolumeContext[keyTokens] = `{"other": {"token": "first-token"}}`
		},
		"volumeAttributes": func(r *spec.NodePublishVolumeRequest) { r.VolumeContext["client"] = "checkout" },
	} {
		fresh, again := n.volume("fresh"), n.volume("running")
		spoil(fresh)
		spoil(again)
		wantStatus(t, n.publish(fresh), codes.InvalidArgument, phrase)
		wantStatus(t, n.publish(again), codes.Unavailable, phrase)
		if exists(fresh.GetTargetPath()) {
			t.Errorf("%s: the target was made", phrase)
		}
	}
	n.wantAnswer(running, hasToken)
}

func TestNothingOutsideAVolumeIsTouched(t *testing.T) {
	n := newNode(t)
	outside := n.path("outside")
	check(t, os.Mkdir(outside, 0o700))
	check(t, os.WriteFile(filepath.Join(outside, "file"), nil, 0o600))
	r := n.volume("a")
	target := r.GetTargetPath()
	for _, path := range []string{outside, "", n.path("pods", podUID), target + "/../../../../../../outside", n.path("volumes/kubernetes.io~csi/a/mount")} {
		r.TargetPath = path
		wantStatus(t, n.publish(r), codes.Unavailable, "--kubelet-dir")
		wantStatus(t, n.unpublish(r), codes.Unavailable, "--kubelet-dir")
	}
	r.TargetPath = target
	check(t, os.Symlink(outside, target))
	wantStatus(t, n.publish(r), codes.Unavailable, "file exists")
	check(t, n.unpublish(r))
	if files, err := os.ReadDir(outside); err != nil || len(files) != 1 {
		t.Errorf("outside there is now %v, %v", files, err)
	}
}
