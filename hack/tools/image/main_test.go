package main

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sample(t *testing.T) options {
	dir := t.TempDir()
	o := options{
		name: "lanyard:test", version: "$VERSION", arch: "arm64",
		program: filepath.Join(dir, "lanyard"), output: filepath.Join(dir, "image.tar"),
		files: []entry{{"lanyard-slim", 0o755, []byte("second")}},
	}
	if err := os.WriteFile(o.program, []byte("program"), 0o600); err != nil {
		t.Fatal(err)
	}
	return o
}

func TestImageIsTheDockerfiles(t *testing.T) {
	o := sample(t)
	if err := run(o); err != nil {
		t.Fatal(err)
	}
	image := must(tarball.ImageFromPath(o.output, nil))
	config := must(image.ConfigFile()).Config
	got := []string{"ARG VERSION=dev", "USER " + config.User, fmt.Sprintf("ENTRYPOINT %q", config.Entrypoint)}
	for key, value := range config.Labels {
		got = append(got, "LABEL "+key+"="+value)
	}
	for files := tar.NewReader(mutate.Extract(image)); ; {
		file, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		if must(file, err).Typeflag == tar.TypeReg {
			got = append(got, fmt.Sprintf("COPY --from=build /%s /%[1]s", file.Name))
		}
	}

	_, stage, _ := strings.Cut(string(must(os.ReadFile("../../../Dockerfile"))), "FROM scratch\n")
	want := strings.Split(strings.TrimSpace(stage), "\n")
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("the image amounts to\n%q\nbut the Dockerfile says\n%q", got, want)
	}
}

func TestPushedImageIsReproducible(t *testing.T) {
	server := httptest.NewServer(registry.New(registry.Logger(log.New(io.Discard, "", 0))))
	defer server.Close()
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	o := sample(t)
	o.name, o.push = server.Listener.Addr().String()+"/lanyard:test", true
	if err := run(o); err != nil {
		t.Fatal(err)
	}
	pushed := must(remote.Head(must(name.NewTag(o.name)))).Digest
	if again := must(must(build(sample(t))).Digest()); pushed != again {
		t.Errorf("pushed %s, but a second build is %s", pushed, again)
	}
}

func TestBundleWithoutCertificatesIsRefused(t *testing.T) {
	o := sample(t)
	o.caBundle = o.program
	if err := run(o); err == nil || !strings.Contains(err.Error(), "holds no certificate") {
		t.Errorf("got %v", err)
	}
}
