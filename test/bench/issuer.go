package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lanyard-oauth/lanyard/internal/issuerapi"
	"github.com/lanyard-oauth/lanyard/internal/names"
	"github.com/lanyard-oauth/lanyard/internal/protocol/dpop"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
)

// agents plays the agents of a cluster to a real issuer. All have the same pods, those of one node.
type agents struct {
	*target
	token     string
	podTokens []string
}

// measureIssuer starts an issuer in a cluster of so many pods.
func (w *world) measureIssuer(pods int) {
	address := freeAddress()
	a := agents{token: w.agentToken(), target: w.target(w.start("", *program,
		"issuer", w.kubeconfig, "--address="+address, "--health-address=", "--tls-dir="+w.tlsDir), address, address, "/issuers/default/jwks.json")}
	defer a.stop()
	var watched issuerapi.WatchRequest
	for n, pod := range w.checkouts[:*nodePods] {
		a.podTokens = append(a.podTokens, w.api.Token(w, pod, names.PodAudience))
		asked := a.call(issuerapi.PathIdentity, n, nil, struct{}{})
		a.send([]*exchange{asked})
		identity := answerOf[issuerapi.Identity](asked)
		watched.Pods = append(watched.Pods, issuerapi.Watched{Pod: identity.Pod, Digest: identity.Digest})
	}
	assertion := a.cost(func(n int) *exchange {
		return a.call(issuerapi.PathCredentials, n, w.instances[n].Signer, issuerapi.CredentialsRequest{Client: "checkout"})
	}, func(e *exchange) bool { return answerOf[issuerapi.Credentials](e).Assertion != "" })
	lookup := a.cost(func(n int) *exchange {
		return a.call(issuerapi.PathResources, n, nil, issuerapi.ResourcesRequest{Client: "checkout", Origin: orders})
	}, func(e *exchange) bool { return len(answerOf[issuerapi.Resources](e).Routes) == 1 })
	nodes := (pods + *nodePods - 1) / *nodePods
	fmt.Printf("the issuer: %.0f µs of CPU an assertion, %.0f a lookup, %.3f cores for the watches of %d nodes; at most %.0f MiB\n",
		assertion, lookup, a.watch(nodes, watched), nodes, a.peak())
}

// call is a request for the pod n, with a proof if there is a key.
func (a agents) call(path string, n int, key *jwt.Signer, request any) *exchange {
	header := fmt.Sprintf("Authorization: Bearer %s\r\n%s: %s\r\n", a.token, issuerapi.PodTokenHeader, a.podTokens[n])
	if key != nil {
		header += "DPoP: " + must(dpop.Sign(key, dpop.Request{Method: http.MethodPost, URL: issuerapi.ProofURL, AccessToken: a.podTokens[n]}, time.Now())) + "\r\n"
	}
	body := must(json.Marshal(request))
	return &exchange{wire: fmt.Appendf(nil,
		"POST %s HTTP/1.1\r\nHost: %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n%s\r\n%s", path, a.address, len(body), header, body)}
}

func answerOf[T any](e *exchange) (answer T) {
	if e.status != http.StatusOK {
		panic(fmt.Sprintf("the issuer answered %d %s", e.status, e.body))
	}
	check(json.Unmarshal(e.body, &answer))
	return answer
}

// cost returns the median of the rounds' CPU for a request, in µs.
func (a agents) cost(request func(pod int) *exchange, right func(*exchange) bool) float64 {
	var costs []float64
	for range *rounds {
		var all []*exchange
		for n := range *requests {
			all = append(all, request(n%len(a.podTokens)))
		}
		_, cpu := a.send(all)
		for _, e := range all {
			if !right(e) {
				panic(fmt.Sprintf("the issuer's answer is wrong: %s", e.body))
			}
		}
		costs = append(costs, micros(cpu)/float64(len(all)))
	}
	return median(costs)
}

// watch holds one watch for each node until the issuer ends it, and returns the cores that they took.
func (a agents) watch(nodes int, watched issuerapi.WatchRequest) float64 {
	var group errgroup.Group
	var all []*exchange
	wire, before := a.call(issuerapi.PathWatch, 0, nil, watched).wire, a.cpu()
	for range nodes {
		conn, e := a.dial(time.Minute), &exchange{wire: wire}
		defer conn.Close()
		all = append(all, e)
		group.Go(func() error { return e.roundTrip(conn, bufio.NewReader(conn)) })
	}
	check(group.Wait())
	for _, e := range all {
		if changed := answerOf[issuerapi.WatchResponse](e).Changed; len(changed) > 0 {
			panic(fmt.Sprint("a watch ended early, for ", changed))
		}
	}
	return (a.cpu() - before).Seconds() / issuerapi.WatchTimeout.Seconds()
}
