package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// process is a program that the run started. What it writes, the audit log included, goes to the file log.
type process struct {
	pid  int
	log  string
	stop func()
}

// start runs a program until the run ends. Its input stays open after the line given.
func (b *bench) start(line, name string, args ...string) *process {
	output := must(os.CreateTemp(b.dir, "log"))
	defer output.Close()
	cmd := exec.CommandContext(b.ctx, name, args...)
	cmd.Stdout, cmd.Stderr = output, output
	input := must(cmd.StdinPipe())
	check(cmd.Start())
	p := &process{pid: cmd.Process.Pid, log: output.Name(), stop: sync.OnceFunc(func() {
		_ = cmd.Process.Kill()
		if _ = cmd.Wait(); cmd.ProcessState.Exited() {
			fmt.Fprintf(os.Stderr, "%s ended by itself: %.2000s\n", name, must(os.ReadFile(output.Name())))
		}
	})}
	b.Cleanup(p.stop)
	if line != "" {
		must(fmt.Fprintln(input, line))
	}
	return p
}

// cpu returns the user and system time of all its threads, from the clock that clock_getcpuclockid(3) names.
func (p *process) cpu() time.Duration { return clock(^int32(p.pid)<<3 | 2) }

func clock(id int32) time.Duration {
	var now unix.Timespec
	check(unix.ClockGettime(id, &now))
	return time.Duration(now.Nano())
}

// memory returns its resident set in MiB, the pages of the program itself included.
func (p *process) memory() float64 { return p.status("VmRSS:") }

// peak returns the most that memory has been.
func (p *process) peak() float64 { return p.status("VmHWM:") }

func (p *process) status(field string) float64 {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid)))), field)
	return must(strconv.ParseFloat(strings.Fields(rest)[0], 64)) / 1024
}

func freeAddress() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

// files returns a new directory with these files.
func (b *bench) files(files map[string][]byte) string {
	dir := must(os.MkdirTemp(b.dir, ""))
	for name, data := range files {
		path := filepath.Join(dir, name)
		check(os.MkdirAll(filepath.Dir(path), 0o700))
		check(os.WriteFile(path, data, 0o600))
	}
	return dir
}
