//go:build linux

package main

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// The bounds of a flood.
const (
	floodConnections = 1000
	floodTime        = 15 * time.Second
	floodPause       = 3 * time.Second
)

// flood holds connections to an endpoint, each with requests that never end. One that is
// closed is made again after a pause. It prints how many it got.
func flood(kind, target string) error {
	endpoint, err := url.Parse(target)
	if err != nil {
		return err
	}
	load := payloadOf(kind, endpoint)
	if load.first == nil {
		return fmt.Errorf("no such kind of flood: %s", kind)
	}
	dial, err := dialer(endpoint, load.protocol)
	if err != nil {
		return err
	}
	var group sync.WaitGroup
	var made atomic.Int64
	end, handshakes := time.Now().Add(floodTime), make(chan struct{}, 8)
	hold := func() {
		handshakes <- struct{}{}
		conn, err := dial(end)
		if <-handshakes; err != nil {
			return
		}
		defer conn.Close()
		made.Add(1)
		if conn.SetDeadline(end) == nil {
			_, _ = conn.Write(load.first)
			if load.later != nil {
				time.Sleep(time.Until(end) - floodTime/2)
				_, _ = conn.Write(load.later)
			}
			_, _ = io.Copy(io.Discard, conn)
		}
	}
	for range load.connections {
		group.Go(func() {
			for hold(); time.Until(end) > floodPause; hold() {
				time.Sleep(floodPause)
			}
		})
	}
	group.Wait()
	_, err = fmt.Print(made.Load())
	return err
}

func dialer(endpoint *url.URL, protocol string) (func(deadline time.Time) (net.Conn, error), error) {
	if endpoint.Host == "lanyard" {
		return func(time.Time) (net.Conn, error) { return net.Dial("unix", volume+"/api.sock") }, nil
	}
	ca, err := os.ReadFile(volume + "/ca.crt")
	config := &tls.Config{RootCAs: x509.NewCertPool(), NextProtos: []string{protocol}}
	config.RootCAs.AppendCertsFromPEM(ca)
	return func(deadline time.Time) (net.Conn, error) {
		return tls.DialWithDialer(&net.Dialer{Deadline: deadline}, "tcp", endpoint.Host+":443", config)
	}, err
}
