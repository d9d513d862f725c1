package issuer

import (
	"net/http"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/telemetry"
)

// auditSigned logs credentials that a pod is about to get. It reads them back, so that a line says what was signed.
func (i *Issuer) auditSigned(r *http.Request, subject, clientID string, credentials ...string) error {
	for _, raw := range credentials {
		if raw == "" {
			continue
		}
		token, err := jwt.Parse(raw)
		if err != nil {
			return err
		}
		var claims jwt.Registered
		if err := token.Claims(&claims); err != nil {
			return err
		}
		fields := []any{"typ", token.Header.Type, "instance", subject, "client_id", clientID, "exp", int64(claims.Expiry), "peer", r.RemoteAddr}
		if claims.ID != "" { // An attestation has none.
			fields = append(fields, "jti", claims.ID)
		}
		i.Audit.InfoContext(r.Context(), "signed", fields...)
	}
	return nil
}

// Refuse implements httpx.Refuser.
func (i *Issuer) Refuse(w http.ResponseWriter, r *http.Request, err error) {
	observed, r := telemetry.Begin(telemetry.Issuer, w, r)
	defer observed.End()
	i.refuse(observed, r, err)
}

func (i *Issuer) refuse(w http.ResponseWriter, r *http.Request, err error, fields ...any) {
	httpx.WriteError(w, err)
	i.Audit.InfoContext(r.Context(), "refused", append(fields, "peer", r.RemoteAddr, "error", err)...)
}
