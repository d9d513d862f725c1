//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// BenchmarkFirstToken starts pods one by one. Each asks for a token as its first act, and times that itself.
func BenchmarkFirstToken(b *testing.B) {
	ns := newShop(b)
	ns.waitReady(b, "oauthclient/checkout", "protectedresource/orders")
	ns.apply(b, serviceAccount("checkout"))
	count := 0
	for ; b.Loop(); count++ {
		ns.apply(b, fmt.Sprintf("{apiVersion: v1, kind: Pod, metadata: {name: p%d}, spec: %s}", count, encode(b, ns.probeSpec("checkout"))))
		time.Sleep(1500 * time.Millisecond) // Polling would take from the few cores that the pod starts on.
	}
	var took []time.Duration
	for _, p := range ns.pods(b, count) {
		text, status, _ := strings.Cut(ns.kubectl(b, "logs", p.Name), " ")
		duration, err := time.ParseDuration(text)
		if err != nil || status != "HTTP/1.1 200 OK\n" {
			b.Fatalf("%s got %s %s", p.Name, text, status)
		}
		took = append(took, duration)
	}
	slices.Sort(took)
	b.ReportMetric(0, "ns/op")
	for unit, at := range map[string]int{"p50-ms": count / 2, "p99-ms": (count*99+99)/100 - 1, "max-ms": count - 1} {
		b.ReportMetric(took[at].Seconds()*1000, unit)
	}
}
