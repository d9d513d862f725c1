package main

import (
	"bufio"
	"context"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"
)

// sustainFor is longer than a proof is remembered, so the replay cache fills and is swept.
const sustainFor = 80 * time.Second

// sustained measures memory under a load with no pause. It is too long to sign ahead, so the signing shares the cores.
func (w *world) sustained() {
	fmt.Println("| | CPU µs a token | tokens a second | MiB at most |\n|---|---|---|---|")
	for _, r := range []*row{
		{name: "oidc-provider, attestation", target: w.peer(), sign: w.attested},
		{name: "Lanyard, attestation", target: w.server(*program, w.address), sign: w.attested},
	} {
		r.target.presign(r.sign, 0) // For the nonce.
		before := r.target.cpu()
		count, sample := r.target.sustain(r.sign)
		fmt.Printf("| %s | %.0f | %.0f | %.0f |\n", r.name, micros(r.target.cpu()-before)/float64(count), float64(count)/sustainFor.Seconds(), r.target.peak())
		r.target.stop()
		r.target.verify(sample)
	}
}

// sustain returns how many tokens it got, and every hundredth.
func (t *target) sustain(sign signer) (count int, sample []*exchange) {
	group, failed := errgroup.WithContext(context.Background())
	signed := make(chan *exchange, 256)
	for range *conns {
		conn := t.dial(2 * sustainFor)
		defer conn.Close()
		group.Go(func() error {
			reader := bufio.NewReader(conn)
			for e := range signed {
				if err := e.roundTrip(conn, reader); err != nil {
					return err
				}
				if e.status != http.StatusOK {
					return fmt.Errorf("%s answered %d %s", t.address, e.status, e.body)
				}
			}
			return nil
		})
	}
	for end := time.Now().Add(sustainFor); time.Now().Before(end) && failed.Err() == nil; count++ {
		e := sign(t, count%*keyCount)
		if count%100 == 0 {
			sample = append(sample, e)
		}
		select {
		case signed <- e:
		case <-failed.Done():
		}
	}
	close(signed)
	check(group.Wait())
	return count, sample
}
