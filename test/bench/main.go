// Bench measures Lanyard's real processes on Linux, beside oidc-provider, Traefik and nginx. Run it by `make bench`;
// docs/internals/benchmarks.md has the method. These commands give its single figures:
//
//	make bench BENCHFLAGS='-parts calls -rounds 9 -requests 10000'     # the path of a call
//	make bench BENCHFLAGS='-parts socket -rounds 9'                    # each route of the socket
//	make bench BENCHFLAGS='-parts gateway,online -keys 2 -node-pods 2' # 50,000 users at one pod, and an Online API
//	make e2e TESTFLAGS='-run ^$$ -bench FirstToken -benchtime 100x'    # a new pod's first token, on a cluster
//	make test PACKAGES=./test/commands TESTFLAGS='-run ^$$ -bench Commands -benchtime 1x'
//	make test PACKAGES=./internal/store/kubestore TESTFLAGS='-run ^$$ -bench Writes -benchtime 3s'
//	go test ./test/capacity -run '^$' -bench IdleStreams -benchtime 1x
//	go test ./internal/server/revstream -run '^$' -bench Stream -benchtime 1200x
//	go test ./internal/catalog -run '^$' -bench Tenant
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"math"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

var (
	program  = flag.String("program", "dist/lanyard", "the program to measure, with lanyard-slim beside it")
	baseline = flag.String("baseline", "", "another build, to take turns with it in the part tokens")
	parts    = flag.String("parts", "calls,socket,tokens,sustained,node,scale", "what to measure")
	keyCount = flag.Int("keys", 1000, "instance keys")
	conns    = flag.Int("connections", 16, "keep-alive TLS connections")
	requests = flag.Int("requests", 2000, "requests in a round")
	rounds   = flag.Int("rounds", 5, "rounds of each kind, after one that warms up")
	nodePods = flag.Int("node-pods", 110, "pods on the agent's node")
	sizes    = flag.String("clients", "1000", "rising numbers of clients for the part scale, each client with 15 pods")
)

// bench owns what a run has started. It is enough of a testing.TB for the helpers of package kubetest.
type bench struct {
	testing.TB
	ctx      context.Context
	dir      string
	cleanups []func()
}

func (*bench) Helper()                    {}
func (*bench) Fatal(args ...any)          { panic(fmt.Sprint(args...)) }
func (b *bench) Context() context.Context { return b.ctx }
func (b *bench) Cleanup(f func())         { b.cleanups = append(b.cleanups, f) }

// cleanUpTo runs the latest cleanups, until so many are left.
func (b *bench) cleanUpTo(left int) {
	for _, cleanup := range slices.Backward(b.cleanups[left:]) {
		cleanup()
	}
	b.cleanups = b.cleanups[:left]
}

// check and must end the run, since no figure counts after an error. Call them on the main goroutine only.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	flag.Parse()
	known := map[string]func(*world){
		"tokens": (*world).tokens, "sustained": (*world).sustained, "node": (*world).node, "scale": (*world).scale,
		"gateway": (*world).gateway, "online": (*world).online,
	}
	withoutCluster := map[string]func(*bench){"calls": (*bench).calls, "socket": (*bench).socket}
	for part := range strings.SplitSeq(*parts, ",") {
		if known[part] == nil && withoutCluster[part] == nil {
			log.Fatalf("-parts: %q is none of calls, socket, tokens, sustained, node, scale, gateway and online", part)
		}
	}
	if min(*keyCount, *conns, *rounds, *nodePods-1, *callRate, *callCount, *userCount) < 1 || *nodePods > *keyCount || *requests < *keyCount {
		log.Fatal("sizes must be positive, -node-pods from 2 to -keys, and -requests at least -keys")
	}
	var steps []int
	for size := range strings.SplitSeq(*sizes, ",") {
		steps = append(steps, must(strconv.Atoi(size)))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	b := &bench{ctx: ctx, dir: must(os.MkdirTemp("", "bench"))}
	defer func() {
		b.cleanUpTo(0)
		_ = os.RemoveAll(b.dir)
	}()
	fmt.Printf("%s, %d cores, %s\n", runtime.Version(), runtime.NumCPU(), strings.Join(os.Args[1:], " "))
	cluster := sync.OnceValue(func() *world { return newWorld(b, steps) })
	for part := range strings.SplitSeq(*parts, ",") {
		fmt.Printf("\n## %s, from load %s\n", part, loadAverage())
		if measure := withoutCluster[part]; measure != nil {
			measure(b)
		} else {
			known[part](cluster())
		}
		fmt.Printf("load at the end: %s\n", loadAverage())
	}
}

func loadAverage() string { return strings.Fields(string(must(os.ReadFile("/proc/loadavg"))))[0] }

// quantile goes by the nearest rank.
func quantile[T time.Duration | float64](values []T, q float64) T {
	return slices.Sorted(slices.Values(values))[int(math.Ceil(q*float64(len(values))))-1]
}

func micros(d time.Duration) float64 { return d.Seconds() * 1e6 }
