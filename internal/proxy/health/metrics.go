package health

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/pki"
)

// Why a request does not get the names in the metrics.
var (
	errNoCertificate = errors.New("it has no client certificate")
	errOtherHost     = errors.New("its Host is not the IP address and port at which it arrived")
)

// MetricsHandler serves a proxy's metrics. Their names of resources and callers are a tenant's data, so only the scraper
// and requests at localhost get them. The scraper shows a client certificate, since any pod that it scrapes could replay
// a token.
type MetricsHandler struct {
	named, hidden http.Handler
	roots         *pki.CAFile[*x509.CertPool]
	log           *slog.Logger
}

// NewMetricsHandler returns a handler that chooses between the metrics with names and those without. caFile is Lanyard's
// bundle in the pod's volume, which stays there while the node agent is away.
func NewMetricsHandler(named, hidden http.Handler, caFile string, log *slog.Logger) *MetricsHandler {
	return &MetricsHandler{named: named, hidden: hidden, roots: &pki.CAFile[*x509.CertPool]{Path: caFile, Build: pki.Pool}, log: log}
}

// ScraperTLS returns the configuration under which the scraper shows its certificate. The proxy's own proves nothing,
// since a scraper knows a pod only by its address, and the pod's certificate would need the node agent.
func ScraperTLS() (*tls.Config, error) {
	certificate, err := pki.SelfSigned(time.Now())
	return &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: []tls.Certificate{certificate}, ClientAuth: tls.RequestClientCert, SessionTicketsDisabled: true,
	}, err
}

func (h *MetricsHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.TLS != nil { // Prometheus reads a renewed certificate only for a new connection.
		w.Header().Set("Connection", "close")
	}
	if err := h.authorize(r); err != nil {
		h.log.DebugContext(r.Context(), "hiding the names in the metrics from a request", "from", r.RemoteAddr, "error", err)
		h.hidden.ServeHTTP(w, r)
		return
	}
	h.named.ServeHTTP(w, r)
}

// authorize returns why a request may not see the names, or nil.
func (h *MetricsHandler) authorize(r *http.Request) error {
	if httpx.AtLocalhost(r) {
		return nil
	}
	if r.TLS == nil || len(r.TLS.PeerCertificates) == 0 {
		return errNoCertificate
	}
	// Another tenant's pod could relay the scraper's connection here, and so have these metrics stored as its own.
	if target, err := netip.ParseAddrPort(r.Host); err != nil || target.Addr() != httpx.LocalAddress(r) {
		return errOtherHost
	}
	if err := h.roots.Reload(); err != nil {
		return err
	}
	return pki.VerifyScraper(r.TLS.PeerCertificates[0], h.roots.Current(), time.Now())
}
