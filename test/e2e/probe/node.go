//go:build linux

package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

const tmpfsMagic = 0x01021994

func printTmpfs(dir string) error {
	var stat syscall.Statfs_t
	if err := syscall.Statfs(dir, &stat); err != nil {
		return err
	}
	if stat.Type != tmpfsMagic {
		return fmt.Errorf("%s is on a file system of type %#x, not on a tmpfs", dir, stat.Type)
	}
	files := map[string][]byte{}
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[path], err = os.ReadFile(path)
		}
		if errors.Is(err, fs.ErrNotExist) { // another test's pod has just gone
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(files)
}

// kubeletPID asks the kubelet's socket who listens, because one node of a test cluster may see another's processes.
func kubeletPID(socket string) (int, error) {
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return 0, err
	}
	defer syscall.Close(fd)
	if err := syscall.Connect(fd, &syscall.SockaddrUnix{Name: socket}); err != nil {
		return 0, err
	}
	peer, err := syscall.GetsockoptUcred(fd, syscall.SOL_SOCKET, syscall.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	name, err := os.ReadFile(fmt.Sprintf("/proc/%d/comm", peer.Pid))
	if err != nil {
		return 0, fmt.Errorf("the pod needs hostPID: %w", err)
	}
	if strings.TrimSpace(string(name)) != "kubelet" {
		return 0, fmt.Errorf("process %d is %q, not a kubelet", peer.Pid, name)
	}
	return int(peer.Pid), nil
}
