package httpx

import (
	"net"
	"net/http"
	"net/netip"
)

// LocalAddress returns the IP address at which a request arrived, or the zero value if it has none.
func LocalAddress(r *http.Request) netip.Addr {
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return local.AddrPort().Addr().Unmap()
}

// AtLocalhost reports whether a request arrived at 127.0.0.1 or ::1. In a pod, only its own containers and whoever may
// forward its ports can reach those.
func AtLocalhost(r *http.Request) bool {
	local := LocalAddress(r)
	return local == netip.AddrFrom4([4]byte{127, 0, 0, 1}) || local == netip.IPv6Loopback()
}
