package demo

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/lanyard-oauth/lanyard/internal/dev"
	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/pki"
	"github.com/lanyard-oauth/lanyard/internal/protocol/accesstoken"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const requestTimeout = 30 * time.Second

var (
	errBearer   = errors.New("refused: the token is bound to a key, and needs a DPoP proof")
	errOtherKey = errors.New("refused: the proof was not made with the token's key")
)

// api is a resource server on loopback. It knows nothing but the authorization server's name and public keys.
type api struct {
	resource, issuer string
	keys             jwt.KeySet
	server           *http.Server
	client           *http.Client // reaches it by any name, as a Service would let it be
}

func startAPI(ctx context.Context, info dev.Info, resource string) (*api, error) {
	keys, err := fetchKeys(ctx, info)
	if err != nil {
		return nil, fmt.Errorf("fetching the server's keys: %w", err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	a := &api{resource: resource, issuer: info.AuthorizationServer, keys: keys}
	a.server = httpx.NewServer(a, slog.New(slog.DiscardHandler))
	a.client = &http.Client{Timeout: requestTimeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, listener.Addr().String())
		},
	}}
	go func() { _ = a.server.Serve(listener) }() // It ends with close.
	return a, nil
}

func (a *api) close() { _ = a.server.Close() }

func fetchKeys(ctx context.Context, info dev.Info) (jwt.KeySet, error) {
	bundle, err := os.ReadFile(info.CA)
	if err != nil {
		return nil, err
	}
	roots, err := pki.Pool(bundle)
	if err != nil {
		return nil, err
	}
	client := &http.Client{Timeout: requestTimeout, Transport: &http.Transport{
		DisableKeepAlives: true, TLSClientConfig: &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots},
	}}
	_, body, err := get(ctx, client, oauth.Endpoint(info.AuthorizationServer, oauth.PathJWKS), nil)
	if err != nil {
		return nil, err
	}
	return jwt.ParseKeySet([]byte(body))
}

func (a *api) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	claims, err := a.verify(r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusUnauthorized)
		return
	}
	var parties []string
	for _, a := range claims.Actors.Actors() {
		parties = append(parties, describe(a.Subject))
	}
	fmt.Fprint(w, "hello, ", strings.Join(append(parties, describe(claims.Subject)), ", for "))
}

func describe(subject string) string {
	if pod, _, ok := resolve.ParsePodSubject(subject); ok {
		return fmt.Sprintf("pod %s of %s", pod.Name, pod.Namespace)
	}
	return subject
}

func (a *api) verify(r *http.Request) (*accesstoken.Claims, error) {
	scheme, raw, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	token, err := jwt.Parse(raw)
	if err != nil {
		return nil, err
	}
	claims, err := accesstoken.Verify(token, a.keys, a.issuer, time.Now())
	if err != nil {
		return nil, err
	}
	if err := claims.CheckAudience(a.resource); err != nil {
		return nil, err
	}
	if scheme != "DPoP" && claims.Key.KeyThumbprint != "" {
		return nil, errBearer
	}
	proof, err := dpop.Verify(r.Header.Values(dpop.Header), dpop.Expected{
		Method: r.Method, URLs: []string{a.resource + r.URL.Path}, AccessToken: raw, Now: time.Now(),
	})
	if err != nil {
		return nil, err
	}
	if proof.Thumbprint() != claims.Key.KeyThumbprint {
		return nil, errOtherKey
	}
	return claims, nil
}

func (a *api) get(ctx context.Context, url, authorization, proof string) (status int, body string, err error) {
	header := http.Header{"Authorization": {authorization}}
	if proof != "" {
		header.Set(dpop.Header, proof)
	}
	return get(ctx, a.client, url, header)
}

func get(ctx context.Context, client *http.Client, url string, header http.Header) (status int, body string, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, "", err
	}
	maps.Copy(request.Header, header)
	response, err := client.Do(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return response.StatusCode, strings.TrimSpace(string(data)), err
}
