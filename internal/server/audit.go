package server

import (
	"log/slog"
	"slices"

	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// audit logs an event with the caller, as far as that is established. No parameter of the request is ever logged but
// a grant type that the server knows, since a token could be in any of them.
func (c *call) audit(event string, fields ...any) { c.log(slog.LevelInfo, event, fields...) }

func (c *call) log(level slog.Level, event string, fields ...any) {
	all := append(make([]any, 0, 8+len(fields)), "endpoint", c.path)
	if grantType := oauth.GrantType(c.form.Get("grant_type")); slices.Contains(resolve.GrantTypes, grantType) {
		all = append(all, "grant_type", grantType)
	}
	if c.client != nil {
		all = append(all, "client_id", c.client.ID)
	}
	if c.instance != nil {
		all = append(all, "instance", c.instance.Subject())
	}
	c.Log.Log(c.ctx, level, event, append(all, fields...)...)
}

func (c *call) auditIssuance(t *token, typ, parent string) {
	fields := []any{"jti", t.ID, "typ", typ, "sub", t.Subject, "aud", []string(t.Audience), "scope", t.Scope.String(), "exp", int64(t.Expiry)}
	if parent != "" {
		fields = append(fields, "parent_jti", parent)
	}
	if actors := t.Actors.Actors(); len(actors) > 0 {
		subjects := make([]string, len(actors))
		for i, a := range actors {
			subjects[i] = a.Subject
		}
		fields = append(fields, "actors", subjects)
	}
	c.audit("issued", fields...)
}

func (c *call) auditRefusal(refusal *oauth.Error) {
	level := slog.LevelInfo
	if refusal.Code == oauth.ServerError {
		level = slog.LevelError
	}
	c.log(level, "refused", "peer", c.request.RemoteAddr, "error", refusal)
}
