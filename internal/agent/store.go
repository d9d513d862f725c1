package agent

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

const (
	recordVersion = 1
	recordPrefix  = "pod-"
	recordSuffix  = ".json"
	newSuffix     = ".new"
)

var errVersion = errors.New("the pod's stored state has a version that this agent does not know")

// record is all that is kept of a pod. It is one file, so that a key and what is known of it change together.
type record struct {
	Version  int      `json:"version"`
	Sockets  []string `json:"sockets"`
	PodToken string   `json:"pod_token,omitempty"`
	// Identity is the issuer's last answer, unless Refusal is.
	Identity *issuerapi.Identity `json:"identity,omitempty"`
	Refusal  *oauth.Error        `json:"refusal,omitempty"`
	Keys     []storedKey         `json:"keys,omitempty"`
	Renewals []renewal           `json:"renewals,omitempty"`
}

type storedKey struct {
	purpose
	JWK json.RawMessage `json:"jwk"`
}

// store keeps records in a directory, or nowhere if that is empty.
type store struct{ dir string }

func recordName(uid string) string { return recordPrefix + uid + recordSuffix }

// list returns the UIDs that have a record, and deletes what an interrupted write left.
func (s store) list() ([]string, error) {
	if s.dir == "" {
		return nil, nil
	}
	root, err := s.open()
	if err != nil {
		return nil, err
	}
	defer root.Close()
	entries, err := fs.ReadDir(root.FS(), ".")
	if err != nil {
		return nil, err
	}
	var uids []string
	for _, entry := range entries {
		name := entry.Name()
		if uid := strings.TrimSuffix(strings.TrimPrefix(name, recordPrefix), recordSuffix); name == recordName(uid) {
			uids = append(uids, uid)
		} else if strings.HasPrefix(name, "."+recordPrefix) && strings.HasSuffix(name, newSuffix) {
			if err := removeFile(root, name); err != nil {
				return nil, err
			}
		}
	}
	return uids, nil
}

func (s store) open() (*os.Root, error) {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return nil, err
	}
	return os.OpenRoot(s.dir)
}

func (s store) read(uid string) (*record, error) {
	data, err := os.ReadFile(filepath.Join(s.dir, recordName(uid)))
	if err != nil {
		return nil, err
	}
	var head struct {
		Version int `json:"version"`
	}
	if json.Unmarshal(data, &head) == nil && head.Version != recordVersion {
		return nil, fmt.Errorf("%w: it is %d, not %d; upgrade the agent or replace the pod", errVersion, head.Version, recordVersion)
	}
	r := &record{}
	if json.Unmarshal(data, r) != nil {
		return nil, errors.New("the record is damaged") // The cause could quote a key.
	}
	return r, nil
}

func (s store) has(uid string) bool {
	if s.dir == "" {
		return true
	}
	_, err := os.Lstat(filepath.Join(s.dir, recordName(uid)))
	return err == nil
}

func (s store) write(uid string, r *record) error {
	if s.dir == "" {
		return nil
	}
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	root, err := s.open()
	if err != nil {
		return err
	}
	defer root.Close()
	return replaceFile(root, recordName(uid), data, 0o600)
}

func (s store) remove(uid string) error {
	if s.dir == "" {
		return nil
	}
	root, err := s.open()
	if err != nil {
		return err
	}
	defer root.Close()
	return removeFile(root, recordName(uid))
}

// replaceFile gives readers the old contents or the new, never a part.
func replaceFile(root *os.Root, name string, data []byte, mode fs.FileMode) error {
	temporary := "." + name + newSuffix
	err := root.WriteFile(temporary, data, mode)
	if err == nil {
		err = root.Chmod(temporary, mode) // whatever the umask
	}
	if err == nil {
		err = root.Rename(temporary, name)
	}
	if err != nil {
		return errors.Join(err, removeFile(root, temporary))
	}
	return nil
}

func removeFile(root *os.Root, name string) error {
	if err := root.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
