package proxy

import (
	"errors"
	"log/slog"
	"net/http"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/proxy/access"
	"github.com/lanyard-oauth/lanyard/internal/proxy/http1"
)

// Refuse sends an error of the proxy's own, in place of an answer from the target.
func Refuse(w http.ResponseWriter, r *http.Request, err error) {
	access.Of(w).Refused(oauth.AsError(err), err)
	httpx.AbandonBody(w, r)
	httpx.WriteError(RefusalWriter(w, r), err)
	FinishEarlyAnswer(w, r)
}

// Fail answers a request that could not be passed on. The caller sees err only if it is an OAuth error.
func Fail(w http.ResponseWriter, r *http.Request, log *slog.Logger, err error) {
	call, cause := access.Of(w), err
	if r.Context().Err() == nil && !call.Logged() {
		log.Warn("could not pass a request on", "method", r.Method, "host", r.Host, "error", err)
	}
	if errors.Is(err, http1.ErrMalformed) {
		err = oauth.Errorf(oauth.InvalidRequest, "%w", http1.ErrMalformed)
	}
	if _, ok := errors.AsType[*oauth.Error](err); !ok {
		err = oauth.Errorf(oauth.ServerError, "the proxy got no answer; its log has the cause").WithStatus(http.StatusBadGateway)
	}
	call.Refused(oauth.AsError(err), cause)
	Refuse(w, r, err)
}

// IsRefusal reports whether an error is the node agent's judgement, and no outage. The code decides, and not the status: a
// resource that is not Ready is refused with 503.
func IsRefusal(err error) bool {
	refusal, ok := errors.AsType[*workload.Error](err)
	return ok && !refusal.Temporary()
}
