// Command image packs one static program into a container image, as the Dockerfile does, with no daemon.
package main

import (
	"archive/tar"
	"bytes"
	"crypto/x509"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

// systemBundles are where Debian, Fedora, SUSE and macOS keep their certificate authorities.
var systemBundles = []string{
	"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
}

type options struct {
	name, version, arch, program, caBundle, output string
	push                                           bool
	files                                          []entry
}

func main() {
	var o options
	flag.StringVar(&o.name, "name", "", "name and tag of the image")
	flag.StringVar(&o.version, "version", "dev", "version for its label")
	flag.StringVar(&o.arch, "arch", "amd64", "architecture that the program was built for")
	flag.StringVar(&o.program, "program", "", "static Linux program; it becomes the entry point")
	flag.StringVar(&o.caBundle, "ca-bundle", "", "certificate authorities, as PEM (default: this system's)")
	flag.StringVar(&o.output, "output", "", "archive to write, in the format of `docker save`")
	flag.BoolVar(&o.push, "push", false, "also push it, with the credentials that `docker login` would use")
	flag.Func("file", "one more file, such as a library, as /PATH=SOURCE; may be repeated", func(value string) error {
		path, source, _ := strings.Cut(value, "=")
		data, err := os.ReadFile(source)
		o.files = append(o.files, entry{strings.TrimPrefix(path, "/"), 0o755, data})
		return err
	})
	flag.Parse()
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

func run(o options) error {
	tag, err := name.NewTag(o.name)
	if err != nil {
		return fmt.Errorf("-name: %w", err)
	}
	image, err := build(o)
	if err != nil {
		return err
	}
	if err := tarball.WriteToFile(o.output, tag, image); err != nil {
		return err
	}
	if o.push {
		if err := remote.Write(tag, image, remote.WithAuthFromKeychain(authn.DefaultKeychain)); err != nil {
			return err
		}
	}
	digest, err := image.Digest()
	if err != nil {
		return err
	}
	fmt.Printf("%s@%s\n", o.name, digest)
	return nil
}

// build records no time and no owner, so equal inputs give an equal digest.
func build(o options) (v1.Image, error) {
	bundle, err := readBundle(o.caBundle)
	if err != nil {
		return nil, err
	}
	program, err := os.ReadFile(o.program)
	if err != nil {
		return nil, fmt.Errorf("-program: %w", err)
	}
	title := filepath.Base(o.program)
	files, err := layer(append([]entry{
		{"etc/", 0o755, nil}, {"etc/ssl/", 0o755, nil}, {"etc/ssl/certs/", 0o755, nil},
		{"etc/ssl/certs/ca-certificates.crt", 0o644, bundle},
		{title, 0o755, program},
	}, o.files...))
	if err != nil {
		return nil, err
	}
	base, err := mutate.ConfigFile(empty.Image, &v1.ConfigFile{
		OS: "linux", Architecture: o.arch, RootFS: v1.RootFS{Type: "layers"},
		Config: v1.Config{
			User:       "65532:65532",
			Entrypoint: []string{"/" + title},
			Labels: map[string]string{
				"org.opencontainers.image.title":    title,
				"org.opencontainers.image.version":  o.version,
				"org.opencontainers.image.licenses": "Apache-2.0",
			},
		},
	})
	if err != nil {
		return nil, err
	}
	return mutate.AppendLayers(base, files)
}

func readBundle(path string) ([]byte, error) {
	candidates := systemBundles
	if path != "" {
		candidates = []string{path}
	}
	var errs []error
	for _, candidate := range candidates {
		bundle, err := os.ReadFile(candidate)
		if err == nil && !x509.NewCertPool().AppendCertsFromPEM(bundle) {
			err = fmt.Errorf("%s holds no certificate", candidate)
		}
		if err == nil {
			return bundle, nil
		}
		errs = append(errs, err)
	}
	return nil, fmt.Errorf("set CA_BUNDLE to a file of certificate authorities: %w", errors.Join(errs...))
}

// entry is a file, or a directory if its path ends in a slash.
type entry struct {
	path string
	mode int64
	data []byte
}

func layer(entries []entry) (v1.Layer, error) {
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for _, e := range entries {
		if err := w.WriteHeader(&tar.Header{Name: e.path, Mode: e.mode, Size: int64(len(e.data))}); err != nil {
			return nil, err
		}
		if _, err := w.Write(e.data); err != nil {
			return nil, err
		}
	}
	if err := w.Close(); err != nil {
		return nil, err
	}
	return tarball.LayerFromOpener(func() (io.ReadCloser, error) {
		return io.NopCloser(bytes.NewReader(archive.Bytes())), nil
	}, tarball.WithCompressedCaching)
}
