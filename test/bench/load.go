package main

import (
	"bufio"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	josejwt "github.com/go-jose/go-jose/v4/jwt"
	"golang.org/x/sync/errgroup"

	"github.com/lanyard-oauth/lanyard/internal/kubetest"
	"github.com/lanyard-oauth/lanyard/internal/protocol/oauth"
)

// target is a token service under load.
type target struct {
	*process
	address, issuer string
	tls             *tls.Config
	keys            jose.JSONWebKeySet
	wantsNonce      bool
	nonce           string
}

func (w *world) target(p *process, address, issuerAddress, keysPath string) *target {
	t := &target{process: p, address: address, issuer: "https://" + issuerAddress, tls: w.tls}
	client := http.Client{Transport: &http.Transport{TLSClientConfig: w.tls, DisableKeepAlives: true}}
	kubetest.Eventually(w, func() error {
		check(w.ctx.Err())
		response, err := client.Get("https://" + address + keysPath)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		if err := json.NewDecoder(response.Body).Decode(&t.keys); err != nil || len(t.keys.Keys) == 0 {
			return fmt.Errorf("%s has no keys: %s", address, response.Status)
		}
		return nil
	})
	time.Sleep(time.Second) // A new store refuses proofs of the second in which it started.
	return t
}

// exchange is a pre-signed request, with what its token must say, and then its answer.
type exchange struct {
	wire               []byte
	audience, key, sub string

	status int
	header http.Header
	body   []byte
	took   time.Duration
}

func (t *target) dial(life time.Duration) *tls.Conn {
	conn := must(tls.Dial("tcp", t.address, t.tls))
	check(conn.SetDeadline(time.Now().Add(life)))
	return conn
}

// send sends each request once, and returns the wall time and the target's CPU time, handshakes aside.
func (t *target) send(all []*exchange) (wall, cpu time.Duration) {
	var open []*tls.Conn
	for range min(*conns, len(all)) {
		conn := t.dial(time.Minute)
		defer conn.Close()
		open = append(open, conn)
	}
	var next atomic.Int64
	var group errgroup.Group
	began, before := time.Now(), t.cpu()
	for _, conn := range open {
		group.Go(func() error {
			reader := bufio.NewReader(conn)
			for i := next.Add(1); i <= int64(len(all)); i = next.Add(1) {
				if err := all[i-1].roundTrip(conn, reader); err != nil {
					return err
				}
			}
			return nil
		})
	}
	check(group.Wait())
	return time.Since(began), t.cpu() - before
}

func (e *exchange) roundTrip(conn io.Writer, reader *bufio.Reader) error {
	began := time.Now()
	if _, err := conn.Write(e.wire); err != nil {
		return err
	}
	response, err := http.ReadResponse(reader, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	e.body, err = io.ReadAll(response.Body)
	e.status, e.header, e.took = response.StatusCode, response.Header, time.Since(began)
	return err
}

// verify checks every token with go-jose, and returns them.
func (t *target) verify(all []*exchange) (tokens []string) {
	seen := map[string]bool{}
	for _, e := range all {
		var answer oauth.TokenResponse
		if e.status != http.StatusOK {
			panic(fmt.Sprintf("%s answered %d %s", t.address, e.status, e.body))
		}
		check(json.Unmarshal(e.body, &answer))
		var claims struct {
			josejwt.Claims
			Key oauth.Confirmation `json:"cnf"`
		}
		check(must(josejwt.ParseSigned(answer.AccessToken, []jose.SignatureAlgorithm{jose.ES256})).Claims(t.keys, &claims))
		check(claims.Validate(josejwt.Expected{Issuer: t.issuer, Subject: e.sub, AnyAudience: []string{e.audience}}))
		if claims.Key.KeyThumbprint != e.key || claims.Expiry == nil || seen[claims.ID] {
			panic(fmt.Sprintf("a token is bound to another key, never expires or was issued twice: %+v", claims))
		}
		seen[claims.ID], tokens = true, append(tokens, answer.AccessToken)
	}
	return tokens
}

// row is one kind of request at one target, with a value for each round.
type row struct {
	name                        string
	target                      *target
	sign                        signer
	cpu, rate, p50, p99, memory []float64
}

// alternate gives each row a round in turn, so that what else the machine does weighs on all alike.
func alternate(rows ...*row) {
	for round := range *rounds + 1 {
		for _, r := range rows {
			all := r.target.presign(r.sign, *requests)
			wall, cpu := r.target.send(all)
			memory := r.target.memory()
			r.target.verify(all)
			if round == 0 {
				continue
			}
			var took []float64
			for _, e := range all {
				took = append(took, e.took.Seconds()*1000)
			}
			n := float64(len(all))
			r.cpu, r.rate, r.memory = append(r.cpu, micros(cpu)/n), append(r.rate, n/wall.Seconds()), append(r.memory, memory)
			r.p50, r.p99 = append(r.p50, median(took)), append(r.p99, quantile(took, 0.99))
		}
	}
	fmt.Println("| | CPU µs a token | tokens a second | p50 ms | p99 ms | MiB |\n|---|---|---|---|---|---|")
	for _, r := range rows {
		fmt.Printf("| %s | %.0f | %.0f | %.1f | %.1f | %.0f |\n", r.name, median(r.cpu), median(r.rate), median(r.p50), median(r.p99), median(r.memory))
	}
}

func median(values []float64) float64 { return quantile(values, 0.5) }

// ratio compares each round with itself, since the machine drifts between them.
func ratio(of, to []float64) float64 {
	var each []float64
	for i := range of {
		each = append(each, of[i]/to[i])
	}
	return median(each)
}
