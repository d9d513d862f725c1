// Command standalone is an API that verifies Lanyard's tokens outside a pod, with no socket.
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/lanyard-oauth/lanyard/api/resourceserver"
)

func main() {
	verifier, err := resourceserver.NewStandalone(resourceserver.Config{
		Issuer:   os.Getenv("ISSUER"),
		CAFile:   os.Getenv("CA_FILE"), // Leave it out for a public authority.
		Resource: "https://orders.shop.svc",
	})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /orders/", verifier.Protect(http.HandlerFunc(greet), resourceserver.Scopes("orders.read")))
	mux.Handle("POST /orders/", verifier.Protect(http.HandlerFunc(greet), resourceserver.Scopes("orders.write")))

	// This serves plain HTTP, for a load balancer that has ended the caller's TLS.
	server := &http.Server{Addr: ":8080", Handler: verifier.Protect(mux), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func greet(w http.ResponseWriter, r *http.Request) {
	caller, _ := resourceserver.FromContext(r.Context())
	fmt.Fprintln(w, "hello,", caller.Subject.ID)
}
