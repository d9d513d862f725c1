package dev

import (
	"cmp"
	"fmt"
	"net"
	"strconv"
)

// listen opens the named listener on loopback: at fixed if that is not 0, else where it was before, else anywhere.
func (e *Env) listen(name string, fixed int) (net.Listener, error) {
	at := func(port int) (net.Listener, error) {
		return net.Listen("tcp", net.JoinHostPort(loopback, strconv.Itoa(port)))
	}
	previous := e.state.Ports[name]
	if previous == e.config.Port { // It is kept for the default server.
		previous = 0
	}
	listener, err := at(cmp.Or(fixed, previous))
	if err != nil && fixed == 0 && previous != 0 {
		e.log.Warn("a port is taken, so the identifiers that hold it change", "listener", name, "port", previous)
		listener, err = at(0)
	}
	if err != nil {
		return nil, fmt.Errorf("listening for %s: %w", name, err)
	}
	e.state.Ports[name] = listener.Addr().(*net.TCPAddr).Port
	return listener, nil
}

func urlOf(listener net.Listener) string { return "https://" + listener.Addr().String() }
