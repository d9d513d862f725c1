package agent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/overload"
)

// newSocketFile is where a socket is bound before it takes its place. It is short, since the path's length counts.
const newSocketFile = ".new"

// socket is the contents of one volume. Its fields are under the Agent's mutex.
type socket struct {
	pod    *pod
	path   string
	server *http.Server

	listener net.Listener
	file     fs.FileInfo // of the listener
	ca       []byte      // as last written
	removed  bool
}

func newSocket(p *pod, path string) *socket {
	return &socket{pod: p, path: path, server: httpx.NewServer(p, p.agent.log)}
}

// ensure makes whatever is missing or outdated. When nothing is, it costs two system calls.
func (s *socket) ensure(ca []byte) error {
	if s.removed {
		return errors.New("the volume is being removed")
	}
	dir := filepath.Dir(s.path)
	file, err := os.Lstat(s.path)
	listening := err == nil && s.file != nil && os.SameFile(file, s.file)
	if _, err := os.Lstat(filepath.Join(dir, names.CAFile)); err == nil && listening && bytes.Equal(ca, s.ca) {
		return nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil { //nolint:gosec // The pod may run as any user.
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if current, _ := root.ReadFile(names.CAFile); !bytes.Equal(current, ca) {
		if err := replaceFile(root, names.CAFile, ca, 0o644); err != nil {
			return err
		}
	}
	s.ca = ca
	if listening {
		return nil
	}
	if err := s.listen(root); err != nil {
		return fmt.Errorf("listening on %s: %w", s.path, err)
	}
	return nil
}

// listen renames the socket into place, so that a pod never finds it missing or closed to its user.
func (s *socket) listen(root *os.Root) error {
	if err := removeFile(root, newSocketFile); err != nil {
		return err
	}
	listener, err := ListenIn(root, newSocketFile)
	if err != nil {
		return err
	}
	file, err := root.Lstat(newSocketFile)
	if err == nil {
		err = root.Chmod(newSocketFile, 0o666)
	}
	if err == nil {
		err = root.Rename(newSocketFile, filepath.Base(s.path))
	}
	if err != nil {
		return errors.Join(err, listener.Close(), removeFile(root, newSocketFile))
	}
	s.stopListening()
	limited := overload.Listener(s.pod.limits.listener(listener), s.pod.uid)
	s.listener, s.file = limited, file
	go func() { _ = s.server.Serve(limited) }() // It ends when the listener is closed.
	return nil
}

func (s *socket) stopListening() {
	if s.listener != nil {
		_ = s.listener.Close()
	}
}

// drain lets requests finish until ctx ends.
func (s *socket) drain(ctx context.Context) {
	_ = s.server.Shutdown(ctx)
	_ = s.server.Close()
	s.stopListening()
}

// remove ends the connections and deletes the files.
func (s *socket) remove() error {
	s.removed = true
	_ = s.server.Close()
	s.stopListening()
	root, err := os.OpenRoot(filepath.Dir(s.path))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer root.Close()
	return errors.Join(removeFile(root, filepath.Base(s.path)), removeFile(root, names.CAFile))
}

// ListenIn listens on a Unix socket in a directory. Closing the listener leaves the file.
func ListenIn(root *os.Root, name string) (net.Listener, error) {
	dir, err := root.Open(".")
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: filepath.Join(bindableName(root, dir), name)})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	return listener, nil
}
