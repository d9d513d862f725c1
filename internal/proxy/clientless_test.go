package proxy_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/lanyard-oauth/lanyard/api/workload"
	"github.com/lanyard-oauth/lanyard/internal/dev/devtest"
	"github.com/lanyard-oauth/lanyard/internal/proxy"
	"github.com/lanyard-oauth/lanyard/internal/proxy/outbound"
)

func TestAPodWithNoClientMakesTheCallsThatNeedNoToken(t *testing.T) {
	s := newRoutedShop(t, "mode: Audit")
	_, pod, _ := strings.Cut(devtest.Workload("stranger"), "---\n")
	documents := append(s.documents("mode: Audit"), pod)
	s.Replace(documents...)
	s.serveOrders(echo)
	s.protect("stock", unreached(t))
	address, other := s.outbound("stranger"), app(t, echo)

	for _, client := range []*http.Client{via(t, address), tunnelling(t, address, nil)} {
		for _, url := range []string{s.orders, other} {
			h := get(t, client, url, "Authorization", "Key own", proxy.HeaderSubjectToken, "secret").seen(t).Header
			if h.Get("Authorization") != "Key own" || h.Get(proxy.HeaderSubjectToken) != "" {
				t.Errorf("%s got %v", url, h)
			}
		}
		get(t, client, s.stock).is(t, http.StatusForbidden, "no OAuthClient")
	}
	authority, _ := newAuthority(t, "")
	servesTLS := startOutbound(t, outbound.Config{Socket: s.Pod("shop/stranger"), Authority: authority})
	config, ca := servingTLS()
	secure := "https://" + run(t, proxy.Server{Handler: http.HandlerFunc(echo), TLS: config}, listen(t))
	get(t, tunnelling(t, servesTLS, ca), secure).is(t, http.StatusOK)

	library := &http.Client{Transport: &workload.Transport{Socket: s.Pod("shop/stranger")}}
	defer library.CloseIdleConnections()
	get(t, library, s.orders).is(t, http.StatusOK)

	s.Replace(append(documents, "{apiVersion: lanyard.dev/v1alpha1, kind: InstanceRevocation, metadata: {name: a, namespace: shop}, spec: {podName: stranger}}")...)
	devtest.Eventually(t, func() error {
		if got := get(t, via(t, address), other); got.status != http.StatusForbidden {
			return fmt.Errorf("a revoked pod got %d", got.status)
		}
		return nil
	})
	if _, err := connect(address, strings.TrimPrefix(app(t, echo), "http://")); err == nil || !strings.Contains(err.Error(), "403") {
		t.Errorf("a revoked pod's tunnel: %v", err)
	}
}
