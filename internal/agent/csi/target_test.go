package csi

import (
	"path/filepath"
	"regexp"
	"testing"
)

// A target is removed with all below it, so it must be one volume's own directory and nothing else.
func FuzzParseTarget(f *testing.F) {
	const volumes = "/kubelet/pods/uid/volumes/kubernetes.io~csi/"
	for _, seed := range []string{
		volumes + "v/mount", volumes + "v/mount/", volumes + "../mount", volumes + "v", volumes + "v/mount/x", "/kubelet/pods/../volumes/kubernetes.io~csi/v/mount", "mount", "",
	} {
		f.Add(seed)
	}
	d := &Driver{config: Config{KubeletDir: "/kubelet"}}
	form := regexp.MustCompile(`^/kubelet/pods/(([^/]+)/volumes/kubernetes\.io~csi/[^/]+/mount)$`)
	f.Fuzz(func(t *testing.T, path string) {
		got, err := d.parseTarget("id", path)
		match := form.FindStringSubmatch(path)
		if good := match != nil && filepath.Clean(path) == path; good != (err == nil) {
			t.Fatalf("got %+v, %v", got, err)
		}
		if err == nil && got != (target{path: path, relative: match[1], podUID: match[2]}) {
			t.Fatalf("got %+v", got)
		}
	})
}
