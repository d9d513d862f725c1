package workload

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"syscall"
	"time"
)

// step is what a call does after an attempt has failed.
type step int

const (
	// otherWay changes between mutual TLS and Base, if the failure calls for that.
	otherWay step = iota
	sameWay
	giveUp
)

// stepBeforeClearText decides what follows a failed attempt at mutual TLS with an http resource, where the other way is
// clear text. That is for ends that cannot do better, so a fault that may pass gets a second attempt first.
func (t *Transport) stepBeforeClearText(ctx context.Context, err error, to *route, retried bool) step {
	failed, ok := errors.AsType[*handshakeError](err)
	switch {
	case !ok:
		return giveUp
	case failed.verified:
		return t.stepAfterOwnFault(ctx, failed, to, retried)
	case retried || !isHangUp(failed):
		return otherWay
	}
	// A server that knows no TLS may hang up, but so does a load balancer whose server is down.
	found, err := readAbilities(t.base(), to.Origin, "", to.Path)
	switch {
	case err != nil:
		return giveUp
	case found.MutualTLS:
		return sameWay
	}
	return otherWay
}

// stepAfterOwnFault is for a handshake that lacked the pod's certificate or its signature. What is known of the
// certificate may be out of date, as when a revocation has just been lifted.
func (t *Transport) stepAfterOwnFault(ctx context.Context, err error, to *route, retried bool) step {
	status := 0
	if refusal, ok := errors.AsType[*Error](err); ok {
		status = refusal.Status
	}
	source := t.mutual.certificates.of(to.Client).follow()
	lacking := source.Known() == nil
	switch {
	case lacking && (status == http.StatusNotFound || status == http.StatusNotImplemented): // Pods get no certificates here.
		return otherWay
	case !retried:
		source.reload(ctx)
		return sameWay
	case to.Audit, lacking && status >= http.StatusInternalServerError: // The pod may get a token all the same.
		return otherWay
	}
	return giveUp
}

// search is one call's attempts to reach a replica by mutual TLS, where it cannot go in clear. Nothing of the request has
// been sent, and a Service picks a replica anew for each connection.
type search struct {
	failures int
	began    time.Time
}

// goesOn notes a failed handshake, and reports whether to dial again. The calls of a pool share one count of misses, so
// they stop flooding an API that has no replica with TLS at all.
func (s *search) goesOn(err error) bool {
	if s.failures == 0 {
		s.began = time.Now()
	}
	s.failures++
	_, isPlain := errors.AsType[tls.RecordHeaderError](err)
	failed, ok := errors.AsType[*handshakeError](err)
	mayFind := ok && (isPlain || isHangUp(err)) && failed.misses < maxSearchDials
	return s.failures <= maxPinnedRetries || (mayFind && s.failures < maxSearchDials && time.Since(s.began) < searchTime)
}

func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}
