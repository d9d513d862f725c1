package certs

import (
	"time"

	corev1 "k8s.io/api/core/v1"
)

// RenewScraper gives the scraper's Secret a certificate of Lanyard's CA unless it has a good one, and returns when to
// call again. The overlap of a rotation gives the scraper time to pick up the new one.
func RenewScraper(secret *corev1.Secret, ca Authority, now time.Time) (time.Time, error) {
	if due := ca.signer.RenewAt(pairOf(secret), nil); due.After(now) {
		return due, nil
	}
	pair, err := ca.signer.IssueScraper(now)
	if err != nil {
		return time.Time{}, err
	}
	setPair(secret, pair)
	return ca.signer.RenewAt(pair, nil), nil
}
