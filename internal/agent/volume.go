package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/names"
)

// SocketFile is the socket's usual name in a volume.
const SocketFile = "api.sock"

const maxVolumes = 16

// Causes of a refusal by Publish.
var (
	ErrVolume = errors.New("the volume cannot be served")
	ErrClosed = errors.New("the agent is stopping")
)

// A UID becomes the name of a file.
var validUID = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

// Volume is a directory in which a pod finds its socket and ca.crt.
type Volume struct {
	// PodUID tells pods apart. All volumes of a pod share its keys and tokens.
	PodUID string
	// Socket is the absolute path of the socket. Except on Linux it must be short enough to bind.
	Socket string
	// PodToken proves the pod to the issuer. If it is empty the last one stays; until there is one, requests wait.
	PodToken string
}

// Publish serves a volume, making its directory if need be. Called again it takes the new token and mends what is
// missing, and otherwise writes nothing. It never calls the issuer.
func (a *Agent) Publish(v Volume) error {
	if !validUID.MatchString(v.PodUID) || !filepath.IsAbs(v.Socket) {
		return fmt.Errorf("%w: it needs a pod's UID and an absolute path", ErrVolume)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return ErrClosed
	}
	p := a.pods[v.PodUID]
	if p == nil {
		p = newPod(a, v.PodUID)
		_, err := os.Lstat(v.Socket)
		p.serving.firstAgent = a.store.dir != "" && errors.Is(err, fs.ErrNotExist)
	}
	if err := a.serve(p, filepath.Clean(v.Socket)); err != nil {
		return err
	}
	a.pods[p.uid] = p
	p.setToken(v.PodToken)
	return nil
}

// serve is called with a.mu held.
func (a *Agent) serve(p *pod, path string) error {
	if s := a.sockets[path]; s != nil {
		if s.pod != p {
			return fmt.Errorf("%w: %s belongs to another pod", ErrVolume, path)
		}
		return s.ensure(a.upstream.ca())
	}
	if len(p.socketPaths()) >= maxVolumes {
		return fmt.Errorf("%w: the limit is %d %s volumes for each pod", ErrVolume, maxVolumes, names.Driver)
	}
	s := newSocket(p, path)
	if err := s.ensure(a.upstream.ca()); err != nil {
		return err
	}
	a.add(s)
	return nil
}

// add is called with a.mu held.
func (a *Agent) add(s *socket) {
	a.sockets[s.path] = s
	s.pod.setSocketPaths(append(s.pod.socketPaths(), s.path))
	a.log.Info("serving a pod", "uid", s.pod.uid, "socket", s.path)
}

// Unpublish removes a socket and the ca.crt beside it. With a pod's last volume it destroys the pod's keys and
// tokens. It may be repeated.
func (a *Agent) Unpublish(socketPath string) error {
	path := filepath.Clean(socketPath)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return ErrClosed
	}
	s := a.sockets[path]
	if s == nil {
		return nil
	}
	return a.remove(s)
}

// remove forgets the socket last, so that a failure can be tried again. It is called with a.mu held.
func (a *Agent) remove(s *socket) error {
	if err := s.remove(); err != nil {
		return err
	}
	if others := slices.DeleteFunc(s.pod.socketPaths(), func(path string) bool { return path == s.path }); len(others) > 0 {
		s.pod.setSocketPaths(others)
		s.pod.flush()
	} else if err := a.destroy(s.pod); err != nil {
		return err
	}
	delete(a.sockets, s.path)
	return nil
}

func (a *Agent) destroy(p *pod) error {
	p.retire()
	if err := errors.Join(a.store.removeJournal(p.uid), a.store.remove(p.uid)); err != nil {
		return fmt.Errorf("destroying the pod's keys: %w", err)
	}
	delete(a.pods, p.uid)
	a.watchAgain()
	a.log.Info("destroyed a pod's keys", "uid", p.uid)
	return nil
}

// Volumes lists what is served, without the tokens.
func (a *Agent) Volumes() []Volume {
	a.mu.Lock()
	defer a.mu.Unlock()
	volumes := make([]Volume, 0, len(a.sockets))
	for path, s := range a.sockets {
		volumes = append(volumes, Volume{PodUID: s.pod.uid, Socket: path})
	}
	slices.SortFunc(volumes, func(x, y Volume) int { return strings.Compare(x.Socket, y.Socket) })
	return volumes
}

// restore serves the recorded volumes that still exist.
func (a *Agent) restore() error {
	uids, err := a.store.list()
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, uid := range uids {
		p := newPod(a, uid)
		a.pods[uid] = p
		for _, path := range p.load() {
			if vanished(path) {
				continue
			}
			err := a.serve(p, path)
			if err == nil {
				continue
			}
			a.log.Error("cannot serve a recorded volume", "uid", uid, "error", err)
			if !errors.Is(err, ErrVolume) && a.sockets[path] == nil {
				a.add(newSocket(p, path)) // A full disk must not cost a running pod its keys. upkeep tries again.
			}
		}
	}
	return nil
}

// upkeep sweeps the volumes that were removed without a word, and mends the others.
func (a *Agent) upkeep() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return
	}
	var errs []error
	for path, s := range a.sockets {
		switch {
		case s.removed || vanished(path):
			errs = append(errs, a.remove(s))
		default:
			errs = append(errs, s.ensure(a.upstream.ca()))
		}
	}
	for _, p := range a.pods {
		switch {
		case len(p.socketPaths()) > 0:
			p.flush()
			errs = append(errs, p.serving.tidy())
		case p.unreadable == nil:
			errs = append(errs, a.destroy(p))
		}
	}
	if err := errors.Join(errs...); err != nil {
		a.log.Error("cannot keep the volumes in repair", "error", err)
	}
}

func vanished(socketPath string) bool {
	_, err := os.Lstat(filepath.Dir(socketPath))
	return errors.Is(err, fs.ErrNotExist)
}
