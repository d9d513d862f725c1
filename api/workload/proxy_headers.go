package workload

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/lanyard-oauth/lanyard/internal/protocol/header"
)

// ErrProxyHeader is the error of a request that asks in a header, as if of the outbound proxy, for what a Transport takes
// only from the context. Ignoring the header would give the request the pod's own rights. Obeying it would let a caller
// steer a handler that passes on its headers.
var ErrProxyHeader = errors.New("only Lanyard's proxy reads that header")

// checkProxyHeaders refuses a request with a header of the outbound proxy's, unless its context has the same option.
func checkProxyHeaders(r *http.Request) error {
	ctx := r.Context()
	for name := range r.Header {
		var option string
		switch {
		case header.Same(name, HeaderSubjectToken) && ctx.Value(subjectTokenKey{}) == nil:
			option = "WithSubjectToken"
		case header.Same(name, HeaderScope) && ctx.Value(scopeKey{}) == nil:
			option = "WithScopes"
		case header.Same(name, HeaderAgent) && ctx.Value(agentKey{}) == nil:
			option = "WithAgent"
		default:
			continue
		}
		return fmt.Errorf("%s: %w: remove it, or give the request a context from workload.%s", name, ErrProxyHeader, option)
	}
	return nil
}
