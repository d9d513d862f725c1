// Package instance implements OAuth 2.0 Client Instance Assertion, draft -01. Section numbers are that draft's.
// All its wire rules are here: the rest of Lanyard knows only a verified Instance.
package instance

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/lanyard-oauth/lanyard/internal/protocol/jwt"
	"github.com/lanyard-oauth/lanyard/internal/protocol/svid"
	"github.com/lanyard-oauth/lanyard/internal/protocol/uri"
)

// Values of subject_syntax.
const (
	SyntaxURI    = "uri"
	SyntaxSPIFFE = "spiffe"
)

// Causes of a refusal of a descriptor.
var (
	ErrDescriptor    = errors.New("the instance_issuers descriptor is invalid")
	ErrSubjectSyntax = errors.New("the descriptor's subject_syntax is not understood")
)

// Descriptor is one member of a client's instance_issuers (section 6.1.1).
type Descriptor struct {
	Issuer         string          `json:"issuer"`
	JWKSURI        string          `json:"jwks_uri,omitempty"`
	JWKS           json.RawMessage `json:"jwks,omitempty"`
	BundleEndpoint string          `json:"spiffe_bundle_endpoint,omitempty"`
	Algorithms     []jwt.Algorithm `json:"signing_alg_values_supported,omitempty"`
	SubjectSyntax  string          `json:"subject_syntax,omitempty"`
	TrustDomain    string          `json:"trust_domain,omitempty"`
	SPIFFEID       string          `json:"spiffe_id,omitempty"`
}

// ValidateDescriptors checks a client's instance_issuers (section 6.1.1).
func ValidateDescriptors(descriptors []Descriptor) error {
	seen := map[string]bool{}
	for i := range descriptors {
		d := &descriptors[i]
		err := d.validate()
		if seen[d.Issuer] {
			err = errors.New("its issuer is listed twice")
		}
		if err != nil {
			return fmt.Errorf("%w: number %d: %w", ErrDescriptor, i+1, err)
		}
		seen[d.Issuer] = true
	}
	return nil
}

func (d *Descriptor) validate() error {
	if err := jwt.CheckIdentifier(d.Issuer); err != nil {
		return fmt.Errorf("issuer: %w", err)
	}
	sources := 0
	for _, present := range []bool{d.JWKSURI != "", d.JWKS != nil, d.BundleEndpoint != ""} {
		if present {
			sources++
		}
	}
	if sources != 1 {
		return errors.New("it needs exactly one of jwks_uri, jwks and spiffe_bundle_endpoint")
	}
	if keyURL := d.KeyURL(); keyURL != "" {
		if l, err := uri.Parse(keyURL); err != nil || l.Scheme != "https" {
			return errors.New("its keys must be at an https URL")
		}
	}
	if d.Algorithms != nil && len(d.Algorithms) == 0 {
		return errors.New("signing_alg_values_supported is empty")
	}
	for _, alg := range d.Algorithms { // section 7.3
		if strings.EqualFold(string(alg), "none") || strings.HasPrefix(string(alg), "HS") {
			return errors.New("signing_alg_values_supported may hold only asymmetric algorithms")
		}
	}
	if d.SubjectSyntax != SyntaxSPIFFE {
		if d.BundleEndpoint != "" {
			return errors.New("spiffe_bundle_endpoint needs the subject_syntax spiffe")
		}
		return nil
	}
	_, err := d.Scope()
	return err
}

// KeyURL returns where the descriptor's keys are fetched from, or "" if it holds them.
func (d *Descriptor) KeyURL() string { return d.JWKSURI + d.BundleEndpoint }

// Scope returns the subjects that a descriptor with the syntax spiffe delegates.
func (d *Descriptor) Scope() (svid.Pattern, error) {
	text := d.SPIFFEID
	if text == "" {
		if d.TrustDomain == "" {
			return svid.Pattern{}, errors.New("it needs spiffe_id or trust_domain")
		}
		text = "spiffe://" + d.TrustDomain + "/*"
	}
	pattern, err := svid.ParsePattern(text)
	if err == nil && d.TrustDomain != "" && pattern.TrustDomain() != d.TrustDomain {
		return svid.Pattern{}, errors.New("spiffe_id is not in trust_domain")
	}
	return pattern, err
}

// Endorses checks that the descriptor lets its issuer name this subject (sections 6.1.1 and 12.4).
func (d *Descriptor) Endorses(subject string) error {
	switch d.SubjectSyntax {
	case "", SyntaxURI:
		return jwt.CheckIdentifier(subject)
	case SyntaxSPIFFE:
		scope, err := d.Scope()
		if err != nil {
			return fmt.Errorf("%w: %w", ErrDescriptor, err)
		}
		return scope.Check(subject)
	default:
		return ErrSubjectSyntax
	}
}
