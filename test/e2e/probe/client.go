//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"
)

// dialTimeout ends a connection that a Service has sent to a pod which has just gone, and which nothing will answer.
const dialTimeout = 10 * time.Second

// send takes the host "lanyard" to mean the pod's socket. For https it trusts what takeTrust says.
func send(request *http.Request, out io.Writer) error {
	transport := &http.Transport{DialContext: (&net.Dialer{Timeout: dialTimeout}).DialContext}
	if request.URL.Host == "lanyard" {
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", volume+"/api.sock")
		}
	}
	if address := request.Header.Get("Probe-Dial"); address != "" { // one replica, in place of its Service
		transport.DialContext = func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		}
	}
	if request.URL.Scheme == "https" {
		unverified := request.Header.Get("Probe-Trust") == trustAny
		ca, err := takeTrust(request.Header)
		if err != nil {
			return err
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool(), InsecureSkipVerify: unverified}
		transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(ca)
		if transport.TLSClientConfig.Certificates, err = takeCertificate(request.Header); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	response, err := transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	noteServer(response)
	return response.Write(out)
}

// trustAny asks not to verify the server, as Prometheus does not verify a proxy.
const trustAny = "any"

// takeTrust removes the header Probe-Trust, which holds CAs as PEM in base64, or trustAny. Without it, the volume's are trusted.
func takeTrust(header http.Header) ([]byte, error) {
	const name = "Probe-Trust"
	bundle := header.Get(name)
	if header.Del(name); bundle == "" {
		return os.ReadFile(volume + "/ca.crt")
	}
	if bundle == trustAny {
		return nil, nil
	}
	return base64.StdEncoding.DecodeString(bundle)
}

// noteServer adds the header Probe-Server, with the certificate that the server showed, in base64.
func noteServer(response *http.Response) {
	if response.TLS != nil {
		response.Header.Set("Probe-Server", base64.StdEncoding.EncodeToString(response.TLS.PeerCertificates[0].Raw))
	}
}

// takeCertificate removes the header Probe-Certificate, which holds a client's certificate and key as PEM in base64,
// or "pod" for the pod's own.
func takeCertificate(header http.Header) ([]tls.Certificate, error) {
	const name = "Probe-Certificate"
	value := header.Get(name)
	header.Del(name)
	if value == "pod" {
		certificate, err := podCertificate()
		return []tls.Certificate{certificate}, err
	}
	pair, err := base64.StdEncoding.DecodeString(value)
	if err != nil || len(pair) == 0 {
		return nil, err
	}
	certificate, err := tls.X509KeyPair(pair, pair)
	return []tls.Certificate{certificate}, err
}

// refusal is an answer other than 200.
type refusal struct {
	status int
	body   string
}

func (r refusal) Error() string { return fmt.Sprint(r.status, " ", r.body) }

func post[T any](target, proof string, form url.Values) (T, error) {
	headers := map[string]string{"Content-Type": formType}
	if proof != "" {
		headers["DPoP"] = proof
	}
	return fetch[T](http.MethodPost, target, headers, form.Encode())
}

func fetch[T any](method, target string, headers map[string]string, body string) (value T, err error) {
	request, err := http.NewRequest(method, target, strings.NewReader(body))
	if err != nil {
		return value, err
	}
	request.Close = true
	for name, value := range headers {
		request.Header.Set(name, value)
	}
	var text bytes.Buffer
	if err := send(request, &text); err != nil {
		return value, err
	}
	response, err := http.ReadResponse(bufio.NewReader(&text), nil)
	if err != nil {
		return value, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return value, err
	}
	if response.StatusCode != http.StatusOK {
		return value, refusal{response.StatusCode, string(data) + response.Header.Get("WWW-Authenticate")}
	}
	if len(data) > 0 {
		err = json.Unmarshal(data, &value)
	}
	return value, err
}
