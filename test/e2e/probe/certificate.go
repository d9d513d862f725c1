//go:build linux

package main

import (
	"crypto/tls"
	"encoding/base64"
	"net/http"
)

// takeCertificate removes the header Probe-Certificate, which holds a client's certificate and key as PEM in base64.
func takeCertificate(header http.Header) ([]tls.Certificate, error) {
	const name = "Probe-Certificate"
	pair, err := base64.StdEncoding.DecodeString(header.Get(name))
	header.Del(name)
	if err != nil || len(pair) == 0 {
		return nil, err
	}
	certificate, err := tls.X509KeyPair(pair, pair)
	return []tls.Certificate{certificate}, err
}
