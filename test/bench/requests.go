package main

import (
	"fmt"
	"net/http"
	"net/url"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/lanyard-oauth/lanyard/internal/httpx"
	"github.com/lanyard-oauth/lanyard/internal/protocol/attestation"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/instance"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

// instanceKey is one instance's key, with the attestation that it presents again and again.
type instanceKey struct {
	*jwt.Signer
	thumbprint, attestation string
}

func (w *world) newInstanceKey() instanceKey {
	key := must(jwt.GenerateSigner(jwt.ES256))
	return instanceKey{key, must(key.Key().Thumbprint()), must(attestation.Mint(w.attester, attestation.Statement{
		Issuer: "https://attester.test", ClientID: clientID("wallet"), Key: key.Key(), Lifetime: time.Hour,
	}, time.Now()))}
}

// signer makes a fresh request of the instance i.
type signer func(t *target, i int) *exchange

func (t *target) presign(sign signer, n int) (all []*exchange) {
	if t.wantsNonce {
		first := sign(t, 0)
		t.send([]*exchange{first})
		if nonce := first.header.Get("DPoP-Nonce"); nonce != "" {
			t.nonce = nonce
		}
	}
	for i := range n {
		all = append(all, sign(t, i%*keyCount))
	}
	return all
}

func (t *target) request(key instanceKey, sub, header string, form url.Values) *exchange {
	proof := must(dpop.Sign(key.Signer, dpop.Request{Method: http.MethodPost, URL: t.issuer + oauth.PathToken, Nonce: t.nonce}, time.Now()))
	body := form.Encode()
	return &exchange{audience: form.Get("resource"), key: key.thumbprint, sub: sub, wire: fmt.Appendf(nil,
		"POST %s HTTP/1.1\r\nHost: %s\r\nContent-Type: %s\r\nContent-Length: %d\r\nDPoP: %s\r\n%s\r\n%s",
		oauth.PathToken, t.address, httpx.FormType, len(body), proof, header, body)}
}

func selfForm(client string) url.Values {
	return url.Values{"grant_type": {"client_credentials"}, "client_id": {clientID(client)}, "resource": {orders}, "scope": {"orders.read"}}
}

func (w *world) attested(t *target, i int) *exchange {
	return t.request(w.instances[i], clientID("wallet"), attestation.Header+": "+w.instances[i].attestation+"\r\n", selfForm("wallet"))
}

func (w *world) subject(pod *corev1.Pod) string {
	return resolve.PodID{Namespace: pod.Namespace, ServiceAccount: pod.Spec.ServiceAccountName, Name: pod.Name, UID: string(pod.UID)}.Subject(w.trustDomain)
}

// assert adds to a form the assertion that the issuer would sign for a pod.
func (w *world) assert(t *target, pod *corev1.Pod, key instanceKey, form url.Values) url.Values {
	instance.Attach(form, must(instance.Mint(w.podIssuer, instance.Statement{
		Issuer: identityURL + "/issuers/default", Subject: w.subject(pod), ClientID: form.Get("client_id"), Server: t.issuer,
		Key: oauth.Confirmation{KeyThumbprint: key.thumbprint}, Lifetime: 2 * time.Minute,
	}, time.Now())))
	return form
}

func (w *world) asserted(t *target, i int) *exchange {
	return t.request(w.instances[i], w.subject(w.checkouts[i]), "", w.assert(t, w.checkouts[i], w.instances[i], selfForm("checkout")))
}

// exchanged has each pod of orders exchange a token that a pod of checkout has just got.
func (w *world) exchanged() signer {
	var tokens []string
	var got time.Time
	return func(t *target, i int) *exchange {
		if time.Since(got) > time.Minute {
			all := t.presign(w.asserted, *keyCount)
			t.send(all)
			tokens, got = t.verify(all), time.Now()
		}
		key := w.instances[(i+1)%*keyCount]
		return t.request(key, w.subject(w.checkouts[i]), "", w.assert(t, w.orderTakers[i], key, url.Values{
			"grant_type": {"urn:ietf:params:oauth:grant-type:token-exchange"}, "client_id": {clientID("orders")}, "resource": {stock},
			"subject_token": {tokens[i]}, "subject_token_type": {"urn:ietf:params:oauth:token-type:access_token"},
		}))
	}
}
