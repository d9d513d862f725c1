package controllers

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/lanyard-oauth/lanyard/api/v1alpha1"
	"github.com/lanyard-oauth/lanyard/internal/keys"
	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/resolve"
)

const (
	fieldCertificate = "spec.certificate.issuerRef"
	// minCertificateLife is the least that cert-manager takes.
	minCertificateLife = time.Hour
	// maxChainSize leaves room for the claims in an attestation, which has the chain in base64 twice over.
	maxChainSize = jwt.MaxSize / 4
)

var privateKeys = map[jwt.Algorithm]privateKeySpec{
	jwt.ES256: {Algorithm: "ECDSA", Size: 256},
	jwt.ES384: {Algorithm: "ECDSA", Size: 384},
	jwt.RS256: {Algorithm: "RSA", Size: 2048},
	jwt.PS256: {Algorithm: "RSA", Size: 2048},
	jwt.EdDSA: {Algorithm: "Ed25519"},
}

// syncAttesterKeys takes the attester's keys from cert-manager, if source says so.
func (o *Operator) syncAttesterKeys(ctx context.Context, p *pass, attester *resolve.Attester, source *v1alpha1.CertificateSource, jwks *string) error {
	policy := *attester.KeyPolicy
	if source == nil {
		if _, err := o.syncKeys(ctx, p, policy, jwks); err != nil {
			return err
		}
		return o.withdrawRequest(ctx, p.owner)
	}
	_, err := o.syncRing(ctx, p, jwks, func(ring keys.Ring, asked bool) (keys.Ring, bool, time.Time, error) {
		if asked {
			if err := o.dropIssuedSecret(ctx, p.owner); err != nil {
				return ring, false, time.Time{}, err
			}
		}
		signer, err := o.certifiedSigner(ctx, p, attester, source.IssuerRef)
		if err != nil {
			return ring, false, time.Time{}, err
		}
		now := o.options.Clock.Now()
		ring, changed, due, err := ring.Follow(signer, policy, now)
		if signer != nil && !ring.Certified(now) {
			p.blocked(problemf(v1alpha1.ReasonProgressing, "%s: the certified key is published, and signs within %s, once verifiers know it", fieldCertificate, keys.CertifiedLead))
		}
		return ring, changed, due, err
	})
	return err
}

// certifiedSigner returns nil, and the pass says why, while cert-manager has issued nothing of use.
func (o *Operator) certifiedSigner(ctx context.Context, p *pass, attester *resolve.Attester, issuer v1alpha1.CertificateIssuerRef) (*jwt.Signer, error) {
	policy := attester.KeyPolicy
	found, err := o.request(ctx, p, fieldCertificate, certificateSpec{
		IssuerRef: issuer, CommonName: attester.Ref.Name, URIs: []string{attester.ID},
		// With the algorithm in the subject, a change between two that share a type of key gets a new key too.
		Subject: certificateSubject{Organizations: []string{"Lanyard"}, OrganizationalUnits: []string{"Client attester " + string(policy.Algorithm)}},
		Usages:  []string{"digital signature"}, PrivateKey: privateKeys[policy.Algorithm],
		// cert-manager renews with a third left, in which the last attestation of the old key has to expire.
		Duration: max(policy.Period*3/2, 3*(policy.Retain+keys.MinLead), minCertificateLife).Round(time.Second).String(),
	})
	if found == nil {
		return nil, err
	}
	signer, err := found.signer(attester)
	if err != nil {
		p.awaits(problemf(v1alpha1.ReasonDependencyMissing, "%s: %s", fieldCertificate, o.unusable(found.secret, err).Message))
		return nil, nil
	}
	return signer, nil
}

func (i *issued) signer(attester *resolve.Attester) (*jwt.Signer, error) {
	if !slices.ContainsFunc(i.Leaf().URIs, func(u *url.URL) bool { return u.String() == attester.ID }) {
		return nil, errors.New("it lacks the URI " + attester.ID)
	}
	size := 0
	for _, certificate := range i.Chain {
		size += len(certificate.Raw)
	}
	if size > maxChainSize {
		return nil, fmt.Errorf("its chain has %d bytes, and an attestation holds %d", size, maxChainSize)
	}
	signer, err := jwt.NewSigner(i.Key, attester.KeyPolicy.Algorithm)
	if err != nil {
		return nil, err
	}
	return signer.Certified(i.Chain)
}
