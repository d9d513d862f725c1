//go:build linux

package main

import (
	"encoding/base64"
	"net/http"
	"os"
)

// takeTrust removes the header Probe-Trust, which holds CAs as PEM in base64. Without it, the volume's are trusted.
func takeTrust(header http.Header) ([]byte, error) {
	const name = "Probe-Trust"
	bundle := header.Get(name)
	if header.Del(name); bundle == "" {
		return os.ReadFile(volume + "/ca.crt")
	}
	return base64.StdEncoding.DecodeString(bundle)
}

// noteServer adds the header Probe-Server, with the certificate that the server showed, in base64.
func noteServer(response *http.Response) {
	if response.TLS != nil {
		response.Header.Set("Probe-Server", base64.StdEncoding.EncodeToString(response.TLS.PeerCertificates[0].Raw))
	}
}
