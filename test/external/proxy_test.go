package external_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt/jwttest"
)

// tunnel is a proxy that joins every CONNECT for host to target, if it has the credentials.
func tunnel(t *testing.T, host, target, credentials string) *httptest.Server {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Proxy-Authorization") != "Basic "+base64.StdEncoding.EncodeToString([]byte(credentials)) {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		far, err := new(net.Dialer).DialContext(r.Context(), "tcp", target)
		if err != nil {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		defer far.Close()
		near, _, err := http.NewResponseController(w).Hijack()
		if err != nil || r.Method != http.MethodConnect || r.Host != host {
			t.Errorf("%s %s: %v", r.Method, r.Host, err)
			return
		}
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		var back sync.WaitGroup
		back.Go(func() {
			_, _ = io.Copy(near, far)
			near.Close()
		})
		_, _ = io.Copy(far, near)
		far.Close()
		back.Wait()
	}))
	t.Cleanup(proxy.Close)
	return proxy
}

// The server's name has no address, so only the proxy leads to it.
func TestAnExternalServerIsReachedThroughTheProxy(t *testing.T) {
	const host, issuer = "as.partner.test", "https://as.partner.test"
	ca := jwttest.NewCA(t)
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := object{"issuer": issuer, "token_endpoint": issuer + "/token"}
		if r.Method == http.MethodPost {
			answer = object{"access_token": "theirs", "token_type": "DPoP", "expires_in": 600}
		}
		answering(200, answer)(w, r)
	}))
	certificate := ca.Issue(x509.Certificate{DNSNames: []string{host}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}})
	web.TLS = &tls.Config{Certificates: []tls.Certificate{certificate.TLS()}, MinVersion: tls.VersionTLS12}
	web.StartTLS()
	t.Cleanup(web.Close)
	proxy := tunnel(t, host+":443", web.Listener.Addr().String(), "agent:right-word")
	start := func(password string) *devtest.Env {
		t.Setenv("HTTPS_PROXY", "http://agent:"+password+"@"+proxy.Listener.Addr().String())
		t.Setenv("NO_PROXY", "none.test")
		return devtest.Start(t, pod, partnerAt(t, issuer, ca.PEM()))
	}

	impatient := workload.New(workload.Options{Socket: start("wrong-word").Report().Sockets[podName], Patience: -1})
	defer impatient.Close()
	_, err := impatient.Token(t.Context(), own)
	wantRefusal(t, err, 503, "temporarily_unavailable", "Proxy Authentication Required")
	if strings.Contains(err.Error(), "wrong-word") {
		t.Errorf("the pod reads the proxy's password: %v", err)
	}
	if token := must(start("right-word").Pod(podName).Token(t.Context(), own))(t); token.AccessToken != "theirs" {
		t.Errorf("got %+v", token)
	}
}
