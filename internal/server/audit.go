package server

import (
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/protocol/profile"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// maxParent bounds the jti that a token carries of its parent, which another issuer may have chosen.
const maxParent = 64

const eventRefused = "refused"

// quoting are the causes after whose text comes the caller's own, to show it what to change.
var quoting = []error{ErrUnknownTarget, ErrScope, httpx.ErrRepeated, profile.ErrNotPrivate, profile.ErrNotAllowed}

// unquoted is an error as it may be logged: without what the caller wrote, which could be a token or a password.
type unquoted struct{ error }

func (e unquoted) Unwrap() error { return e.error }

func (e unquoted) Error() string {
	text := e.error.Error()
	for _, cause := range quoting {
		if before, _, found := strings.Cut(text, cause.Error()); found && errors.Is(e.error, cause) {
			text = before + cause.Error()
		}
	}
	return text
}

// Refuse implements httpx.Refuser.
func (s *Server) Refuse(w http.ResponseWriter, r *http.Request, err error) {
	observed, r := telemetry.Begin(telemetry.Server, w, r)
	defer observed.End()
	s.refuseUnread(observed, r, err)
}

func (s *Server) refuseUnread(w http.ResponseWriter, r *http.Request, err error) {
	s.Audit.InfoContext(r.Context(), eventRefused, "peer", r.RemoteAddr, "error", httpx.WriteError(w, err))
}

// audit logs an event with the caller, as far as that is established. No parameter of the request is ever logged but
// a grant type that the server knows, since a token could be in any of them.
func (c *call) audit(event string, fields ...any) { c.log(slog.LevelInfo, event, fields...) }

func (c *call) log(level slog.Level, event string, fields ...any) {
	// Unlike the logger's own methods, this does not look up the caller, which no line shows.
	line := slog.NewRecord(time.Now(), level, event, 0)
	all := append(make([]slog.Attr, 0, 4), slog.String("endpoint", c.path))
	if grantType := oauth.GrantType(c.form.Get("grant_type")); slices.Contains(resolve.GrantTypes, grantType) {
		all = append(all, slog.String("grant_type", string(grantType)))
	}
	switch {
	case c.client == nil:
	case event == eventRefused && !c.authenticated: // Anybody can name a client at a page, or a public one anywhere.
		all = append(all, slog.String("claimed_client_id", c.client.ID))
	default:
		all = append(all, slog.String("client_id", c.client.ID))
	}
	if c.instance != nil {
		all = append(all, slog.String("instance", c.instance.Subject()))
	}
	line.AddAttrs(all...)
	line.Add(fields...)
	if c.Audit.Enabled(c.ctx, level) {
		_ = c.Audit.Handler().Handle(c.ctx, line)
	}
}

func (c *call) auditIssuance(t *token, typ, parent string) {
	fields := []any{"jti", t.ID, "typ", typ, "sub", t.Subject, "aud", []string(t.Audience), "scope", t.Scope.String(), "exp", int64(t.Expiry)}
	if len(parent) > maxParent {
		parent = oauth.HashSecret(parent)
	}
	if parent != "" {
		fields = append(fields, "parent_jti", parent)
	}
	if len(t.State.Grants) > 0 {
		fields = append(fields, "grants", t.State.Grants)
	}
	c.audit("issued", append(fields, chainOf(t)...)...)
}

// chainOf returns the field that lists a token's actors, the current one first, if it has any.
func chainOf(t *token) []any {
	var subjects []string
	for _, a := range t.Actors.Actors() {
		subjects = append(subjects, a.Subject)
	}
	if subjects == nil {
		return nil
	}
	return []any{"actors", subjects}
}

func (c *call) auditRevocation(id string) {
	fields := []any{"jti", id}
	if t := c.presented; t != nil {
		fields = append(append(fields, "sub", t.Subject), chainOf(t)...)
		if t.State.Parent != "" {
			fields = append(fields, "parent_jti", t.State.Parent)
		}
	}
	c.audit("revoked", fields...)
}

func (c *call) auditInactive(cause error) {
	fields := []any{"error", unquoted{cause}}
	if t := c.presented; t != nil {
		fields = append(append(fields, "jti", t.ID, "sub", t.Subject), chainOf(t)...)
	}
	c.audit("inactive", fields...)
}

func (c *call) auditRefusal(refusal *oauth.Error) {
	level := slog.LevelInfo
	if refusal.Code == oauth.ServerError {
		level = slog.LevelError
	}
	fields := []any{"peer", c.request.RemoteAddr, "error", unquoted{refusal}}
	if t := c.presented; t != nil {
		fields = append(append(fields, "parent_jti", t.ID, "sub", t.Subject), chainOf(t)...)
	}
	if c.closedTarget != "" {
		fields = append(fields, "aud", []string{c.closedTarget})
	}
	c.observed.Refused(refusal) // A page or a redirect does not pass through httpx.WriteError.
	c.log(level, eventRefused, fields...)
}
